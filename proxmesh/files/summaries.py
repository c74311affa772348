"""Rows that add up other rows, and so are not data."""

import re

from proxmesh.files.header import fold

_TOTAL = re.compile(
    r"(grand|sub)?total[se]?|sum(a|me|ma|mary)?|somme|totaal|(ins)?gesamt\w*|zwischensumme|overall|average|mean|"
    r"σ|итого|всего|合计|合計|总计"
)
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


def names_nothing(label: str) -> bool:
    """True of "All units" and "Installed capacity"."""
    return all(_GENERAL.fullmatch(word) and not word.isdigit() for word in _words(label))


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(label))
