"""Rows that add up other rows, and so are not data."""

import re

from proxmesh.files.header import fold

_TOTAL = re.compile(r"(grand|sub)?total[se]?|sum(me|ma|mary)?|somme|totaal|(ins)?gesamt\w*|zwischensumme|average|mean")
_GENERAL = re.compile(
    r"grand|sub|of|all|the|installed|available|net|fleet|system|capacity|power|energy|output|generation|demand|"
    r"units?|plants?|generators?|vehicles?|cars?|sessions?|[kmg]?wh?|\d+"
)


def mentions_total(label: str) -> bool:
    return any(map(_TOTAL.fullmatch, _words(label)))


def is_summary(label: str) -> bool:
    """True of "Total capacity", but not of "Total Energies Dunkirk" or "Total 2", which may be power stations."""
    rest = [word for word in _words(label) if not _TOTAL.fullmatch(word)]
    return mentions_total(label) and all(map(_GENERAL.fullmatch, rest)) and not (len(rest) == 1 and rest[0].isdigit())


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(label))
