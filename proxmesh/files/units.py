"""The unit in a column's name, such as Pmax (MW) or price_eur_per_mwh, and the factor that converts it."""

import re
import unicodedata
from typing import NamedTuple

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_SYMBOLS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "us$": "USD", "zł": "PLN", "₹": "INR"}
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
PER_KWH = Unit("EUR/kWh", f"{_MONEY}{_WATTS}h", -1, "k")
PER_MWH = Unit("EUR/MWh", f"{_MONEY}{_WATTS}h?", -1, "m")
PER_MW2H = Unit("EUR/MW²h", f"{_MONEY}{_WATTS}(?:2h?|h2|h(?P=prefix)w)", -2, "m")
PER_HOUR = Unit("EUR/h", f"{_MONEY}(?:h|hr|hour)?", 0, "")
EXCHANGE_PRICE = Unit("EUR/MWh", f"{_MONEY}(?:{_WATTS}h)?", -1, "k", implied_prefix="m")
"""A price for each kWh, from a power exchange that writes only EUR and means EUR/MWh."""

# Units that cannot be converted are here too, so that they are refused.
_LOOKS_LIKE_A_UNIT = re.compile(rf"(?:{_ANY_MONEY})?(?:[kmg]?w[h2]*|h)?|a|amps?|[km]?va|pu|%|[mg]j")
_BRACKETED = re.compile(r"(.*?) ?(?:\[(.*)\]|\((.*)\))")
_WORD_STARTS = re.compile(r"(?<![^\W_])(?=[^\s_/-])|(?=kW|[€$£])|(?<=[a-z0-9])(?=[A-Z])")


class Conversion(NamedTuple):
    factor: float
    currency: str
    """Empty if the unit names none."""


def split_unit(header: str) -> tuple[str, str]:
    """The name and the unit, which is empty if there is none."""
    name, unit = _split(header)
    # The money may stand apart from the rest, as in "Price in cents (per kWh)".
    cents = [word for word in re.findall(r"[^\W_]{2,}|¢|\b[cp](?=/)", name.lower()) if word in _HUNDREDTHS]
    return name, " ".join([*cents[:1], unit]).strip()


def _split(header: str) -> tuple[str, str]:
    if bracketed := _BRACKETED.fullmatch(header):
        return bracketed[1], bracketed[2] or bracketed[3] or ""
    for word in _WORD_STARTS.finditer(header):
        if (unit := _compact(header[word.start() :])) and _LOOKS_LIKE_A_UNIT.fullmatch(unit):
            return re.sub(r"(?:[ _]in)?[ _/,-]*$", "", header[: word.start()]), header[word.start() :]
    inside = re.search(r"(?i)(?<![a-z])[kmg]?wh?(?![a-z])", header)
    return header, inside[0] if inside else ""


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
    return re.sub(r"(?<![a-z])per(?![a-z])|[\s_/()^*·.-]", "", unicodedata.normalize("NFKC", unit).lower())
