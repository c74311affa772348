"""The libraries of the `qp` extra, which solve a step whose active set has moved far."""
