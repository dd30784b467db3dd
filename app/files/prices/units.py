"""The unit of a price. The currency is kept; cents and pence become whole units."""

import re
from typing import NamedTuple

from app.files.tables.names import quoted, words
from app.files.tables.unclear import UnclearError

_CHOICES = ("per MWh", "per kWh", "cents per kWh")
_PER_MWH = {"mwh": 1.0, "megawatt": 1.0, "kwh": 1e3, "kilowatt": 1e3}
_MINOR = r"¢|cts?|(?:euro?|us|usd)?(?:cents?|ct)|centimes?|pence|gbx|[oø]re|oere|snt|rp|rappen|gr"
_MAJOR = r"[€$£¥]|euros?|dollars?|pounds?|[nsd]ok|kr"
_IS_MINOR = re.compile(rf"(?:^| )(?:{_MINOR}|[cp](?: [€$])?(?: /| per)? [km]wh)(?: |$)")
_IS_MAJOR = re.compile(rf"(?:^| )(?:{_MAJOR})(?: |$)")
_CODES = {
    **{"€": "eur", "euro": "eur", "£": "gbp", "pence": "gbp", "yen": "jpy", "円": "jpy"},
    **{"won": "krw", "₩": "krw", "₹": "inr", "rs": "inr", "rupees": "inr"},
    **{"ft": "huf", "forint": "huf", "kc": "czk", "zł": "pln", "lei": "ron", "yuan": "cny"},
}
_LOW_VALUE = {"jpy", "krw", "inr", "huf", "isk", "clp", "cop", "idr", "vnd", "rsd", "php", "twd"}
"""Currencies in which a kWh costs many whole units, so that nobody prices it in cents."""
_CURRENCIES = {
    *("eur", "usd", "gbp", "aud", "nzd", "cad", "chf", "nok", "sek", "dkk", "pln", "czk", "huf"),
    *("ron", "bgn", "brl", "mxn", "zar", "sgd", "uah", "cny", "thb"),
    *_LOW_VALUE,
}
LIKE_CENTS_PER_KWH = 6
"""Few prices in whole units are above this, and few in cents below."""
_RUN_TOGETHER = re.compile(r"(?<=\w)(?=[km]wh\b)|(?<=price)(?=\w)|(?=per[km]wh)")


class Unit(NamedTuple):
    per_mwh: float
    money: float | None
    """0.01 for cents, 1 for a named currency, None where the text names neither."""
    currency: str | None = None

    @property
    def factor(self) -> float:
        return self.per_mwh * (self.money or 1)


def unit_in(text: str) -> Unit | None:
    """Return the unit that a heading, a title or a cell states."""
    spaced = _RUN_TOGETHER.sub(" ", " ".join(words(text)))
    energies = {_PER_MWH[word] for word in spaced.split() if word in _PER_MWH}
    if len(energies) != 1:
        return None
    money = 0.01 if _IS_MINOR.search(spaced) else 1 if _IS_MAJOR.search(spaced) else None
    codes = {_CODES.get(word, word) for word in spaced.split()} & _CURRENCIES
    currency = codes.pop().upper() if len(codes) == 1 else None
    return Unit(energies.pop(), money or (1 if currency else None), currency)


def small_currency_in(text: str) -> str | None:
    codes = {_CODES.get(word, word) for word in words(text.replace("¥", " yen "))} & _LOW_VALUE
    return codes.pop().upper() if len(codes) == 1 else None


def price_unit_in(text: str) -> Unit | None:
    """Return a price's unit, but not a plain energy's such as in `Load (MWh)`."""
    unit = unit_in(text)
    return unit if unit and (unit.money or {"/", "per"}.intersection(words(text))) else None


def given_unit(text: str | None) -> Unit | None:
    if text is None:
        return None
    if not (unit := unit_in(text)):
        cause = f"{quoted(text)} is not a unit such as EUR/MWh, $/kWh or ct/kWh"
        raise UnclearError("--unit", cause, "unit", _CHOICES)
    return unit


def agreed(stated: Unit | None, given: Unit | None, where: str) -> Unit:
    """Combine the file's unit with `--unit`. Raise if they conflict, or if both are missing."""
    if stated and given:
        monies = {stated.money, given.money} - {None}
        if stated.per_mwh != given.per_mwh or len(monies) > 1:
            cause = "the file states another unit than --unit; leave --unit out"
            raise UnclearError(where, cause, "unit")
        return Unit(
            stated.per_mwh, stated.money or given.money or 1, stated.currency or given.currency
        )
    if given:
        return given._replace(money=given.money or 1)
    if stated:
        return stated
    cause = "the file does not state the unit; give --unit, such as EUR/MWh, $/kWh or ct/kWh"
    raise UnclearError(where, cause, "unit", _CHOICES)


def check_money(unit: Unit, typical: float, where: str) -> None:
    """Raise if a price per kWh may be in cents. `typical` is a usual price, as it is written."""
    may_be_cents = unit.money is None and (unit.currency or "").lower() not in _LOW_VALUE
    if may_be_cents and unit.per_mwh > 1 and typical > LIKE_CENTS_PER_KWH:
        cause = f"{typical:g} per kWh may be cents; give --unit, such as ct/kWh or EUR/kWh"
        raise UnclearError(where, cause, "unit", _CHOICES[1:])


def in_words(unit: Unit) -> str:
    money = " ".join(filter(None, (unit.currency, "cents" * (unit.money == 0.01))))
    return f"{money} per {'kWh' if unit.per_mwh > 1 else 'MWh'}".strip()
