"""What a process says on stderr. Outside a terminal each line begins with the time."""

import logging
import sys
from datetime import datetime


def dated(line: str) -> str:
    if sys.stderr is not None and sys.stderr.isatty():
        return line
    return f"{datetime.now().astimezone().isoformat(timespec='milliseconds')} {line}"


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return dated(super().format(record))


def log_to_stderr() -> None:
    logger, handler = logging.getLogger("proxmesh"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logger.handlers[:] = [handler]
    logger.setLevel(logging.INFO)
    logger.propagate = False
