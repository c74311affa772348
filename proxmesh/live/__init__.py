"""A node under `--watch`: readings come in, it solves when they call for that, and dated plans go out."""
