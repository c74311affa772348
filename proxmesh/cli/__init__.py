"""The `proxmesh` command. Each subcommand is a module of this package, loaded only when it is used."""

import os
import sys

from proxmesh.cli.interrupts import quiet_interrupts

CRASH_STATUS = 70
"""EX_SOFTWARE. Python's own status after a traceback is 1, which service managers would take for a verdict."""


def main() -> None:
    # Agents share cores and their matrices are small, so BLAS threads only fight each other. This must precede NumPy.
    if not any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")):
        os.environ["OMP_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    try:
        quiet_interrupts(_dispatch)
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
        sys.exit(CRASH_STATUS)


def _dispatch() -> None:
    from proxmesh.cli.commands import dispatch  # Only now, since Ctrl-C may come while it loads.

    dispatch()
