"""Pieces of messages about users' input."""

import difflib
import logging
from collections.abc import Iterable, Sequence
from functools import lru_cache


@lru_cache(maxsize=256)
def warn(message: str) -> None:
    """Once, however many agents of this process read the file, and however often."""
    logging.getLogger("proxmesh").warning("warning: %s", message)


def suggest(given: str, known: Iterable[str], what: str) -> str:
    """The known word nearest to `given`, or else all of them."""
    words = list(known)
    near = difflib.get_close_matches(given.strip().lower(), words, 1)
    if near:
        return f"did you mean {near[0]!r}?"
    return f"the {what} are {listing(words, 20)}" if words else f"there are no {what}"


def listing(items: Sequence[object], most: int = 12) -> str:
    words = map(str, items[:most])
    shown = ", ".join(word if word.isprintable() and 0 < len(word) <= 80 else quoted(word) for word in words)
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(text: str, most: int = 60) -> str:
    """The text, shortened, with control characters made visible."""
    return repr(text if len(text) <= most else text[:most] + "...")
