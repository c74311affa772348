"""The unit in a column's name, such as Pmax (MW) or price_eur_per_mwh, and the factor that converts it."""

import re
import unicodedata
from typing import NamedTuple

from proxmesh.files.header import spaced

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_SYMBOLS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "us$": "USD", "zł": "PLN", "kč": "CZK", "₹": "INR"}
_SHARED_SYMBOLS = {"$": "USD CAD AUD NZD SGD HKD MXN BRL", "kr": "DKK NOK SEK ISK", "¥": "JPY CNY"}
_CODES = " ".join(["EUR GBP CHF PLN CZK HUF RON BGN RSD UAH TRY INR KRW ZAR", *_SHARED_SYMBOLS.values()]).split()
_HUNDREDTHS = "c ct cts cent cents ¢ eurct eurcent eurocent €ct c€ p pence öre øre ore rp".split()  # noqa: SIM905
_ANY_MONEY = "|".join(map(re.escape, [*_SYMBOLS, *_SHARED_SYMBOLS, *map(str.lower, _CODES), *_HUNDREDTHS, "currency"]))
_MONEY = f"(?P<money>{_ANY_MONEY})?"
_WATTS = "(?P<prefix>[kmg]?)w"


class Unit(NamedTuple):
    """What a model reckons in, and the spellings that it can convert."""

    name: str
    spellings: str
    """A pattern for the unit in lower case, without spaces, brackets and signs of division."""
    exponent: int
    """Of the watt."""
    prefix: str
    implied_prefix: str = ""
    """For a spelling that leaves out the watt."""


KILOWATTS = Unit("kW", _WATTS, 1, "k")
MEGAWATTS = Unit("MW", f"{_WATTS}(?:el?)?", 1, "m")
KILOWATT_HOURS = Unit("kWh", f"{_WATTS}h", 1, "k")
PER_KWH = Unit("EUR/kWh", f"{_MONEY}{_WATTS}h(?:el?)?", -1, "k")
PER_MWH = Unit("EUR/MWh", f"{_MONEY}{_WATTS}h?", -1, "m")
PER_MW2H = Unit("EUR/MW²h", f"{_MONEY}{_WATTS}(?:2h?|h2|h(?P=prefix)w)", -2, "m")
PER_HOUR = Unit("EUR/h", f"{_MONEY}(?:h|hr|hour)?", 0, "")
EXCHANGE_PRICE = Unit("EUR/MWh", f"{_MONEY}(?:{_WATTS}h)?", -1, "k", implied_prefix="m")
"""A price for each kWh, from a power exchange that writes only EUR and means EUR/MWh."""

# Units that cannot be converted are here too, so that they are refused.
_LOOKS_LIKE_A_UNIT = re.compile(
    rf"(?![cp][kmg]?w$)(?:{_ANY_MONEY})?(?:[kmg]?w[h2]*|h)?|a|amps?|[km]?va|pu|%|[mg]j"  # In max_p_mw, p is no penny.
)
_WATT_OR_FACTOR = re.compile(r"(?i)(?<![a-z])[kmg]?wh?(?![a-z])|000|10\^|thousand|million")
_BRACKETED = re.compile(r"\[([^\]]*)\]|\{([^}]*)\}|<([^>]*)>|\(((?:[^()]|\([^()]*\))*)\)")
_SHORT_WORD_PER_ENERGY = re.compile(r"(?i)(.+?)(?: in)?[ _,]+((?!cost|rate)[^\W_]{1,4}/[kmg]?wh)")
"""The word is money, even if it is unknown here, as in snt/kWh or kEUR/MWh."""
_WORD_STARTS = re.compile(r"(?<![^\W_])(?=[^\s_/-])|(?=kW|[€$£])|(?<=[a-z0-9])(?=[A-Z])")


class Conversion(NamedTuple):
    factor: float
    currency: str
    """Empty if the unit names none."""


def split_unit(header: str) -> tuple[str, str]:
    """The name, which ends at the unit or the first bracket, and the unit, which is empty if there is none.

    Brackets hold the unit, or remarks beside it. They count as a unit that is unknown if there is no other.
    """
    start, *rest = filter(None, _BRACKETED.split(" " + header))
    bracketed = ["".join(groups).split(", ")[0] for groups in _BRACKETED.findall(header)]
    name, unit = _split_words(start.strip())
    pieces = [piece for piece in (part.split(", ")[0] for part in rest) if _is_unit(piece)]
    # In "Price in cents (per kWh)" the pieces make one unit. In "limit_kw (MW)" they are two.
    if unit and any(map(_WATT_OR_FACTOR.search, pieces)) and _WATT_OR_FACTOR.search(unit):
        name, unit = start.strip(), ""
    return name.rstrip(" /,"), " ".join([unit, *pieces]).strip() or "".join(bracketed[-1:])


def units_in(text: str) -> list[str]:
    """Those with a watt in them that a sentence mentions, such as the title "Prices in EUR/MWh"."""
    return re.findall(rf"(?i)(?<!\w)(?:(?:{_ANY_MONEY}) ?(?:/|per) ?)?[kmg]?wh?(?!\w)", text)


def _split_words(text: str) -> tuple[str, str]:
    if ratio := _SHORT_WORD_PER_ENERGY.fullmatch(text):
        return ratio[1], ratio[2]
    for word in _WORD_STARTS.finditer(text):
        if (unit := _compact(text[word.start() :])) and _LOOKS_LIKE_A_UNIT.fullmatch(unit):
            return re.sub(r"(?:[ _]in)?[ _/,-]*$", "", text[: word.start()]), text[word.start() :]
    words = spaced(text).replace("_", " ")
    cents = [word for word in re.findall(r"[^\W_]{2,}|¢", words.lower()) if word in _HUNDREDTHS]
    unit = "".join(units_in(words)[:1])
    return text, " ".join(cents[:1] + [unit]) if unit and not re.search("/|per", unit) else unit


def _is_unit(text: str) -> bool:
    return bool(_compact(text) and (_LOOKS_LIKE_A_UNIT.fullmatch(_compact(text)) or _WATT_OR_FACTOR.search(text)))


def convert(written: str, wanted: Unit) -> Conversion | None:
    """None if `written` measures something else, or is in mW, which may be a slip for MW."""
    found = re.fullmatch(wanted.spellings, _compact(written))
    if not found or "mW" in written:
        return None
    money, prefix = found.groupdict().get("money") or "", found.groupdict().get("prefix")
    ratio = _PREFIXES[wanted.implied_prefix if prefix is None else prefix] / _PREFIXES[wanted.prefix]
    if money in _HUNDREDTHS:
        return Conversion(ratio**wanted.exponent / 100, "")
    return Conversion(ratio**wanted.exponent, currency_code(money))


def currency_code(money: str) -> str:
    """EUR for € or euro. A symbol that several currencies share stays as it is, and other words give nothing."""
    if money.upper() in _CODES:
        return money.upper()
    return money.lower() if money.lower() in _SHARED_SYMBOLS else _SYMBOLS.get(money.lower(), "")


def may_be_same_currency(first: str, second: str) -> bool:
    codes = [set(_SHARED_SYMBOLS.get(code, code).split()) for code in map(currency_code, (first, second))]
    return not all(codes) or bool(codes[0] & codes[1])


def _compact(unit: str) -> str:
    return re.sub(r"(?<![a-z])per(?![a-z])|[\s_/()^*·.-]", "", spaced(unicodedata.normalize("NFKC", unit)).lower())
