"""Prices, with or without a currency. All of a system's must be in one."""

import re
from typing import Any

from app.reading import units
from app.reading.places import Path
from app.reading.rates import Rates
from app.reading.schema import NodeDocument
from app.reading.text import quoted
from solver.errors import Invalid

_SIGNS = "$€£¥₹₩₽₺₪₫฿₴₦"
_CODES = "USD EUR GBP JPY CNY INR KRW CHF CAD AUD NZD SGD HKD SEK NOK DKK PLN CZK BRL MXN ZAR TRY ILS AED"
_CODE_OF_SIGN = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "₩": "KRW"}
_CURRENCY = re.compile(
    rf"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[{_SIGNS}]|(?<![a-z])(?:{_CODES.replace(' ', '|')})(?![a-z])",
    re.IGNORECASE,
)
_PER_JOB = re.compile(r"\s*(?:/|\bper\b|\ban?\b)\s*(?:job|req|request|call|part|piece|unit|item)\s*$", re.I)


def split_currency(value: float | str) -> tuple[str | None, float | str]:
    """The $ and the 0.38/h of "$0.38/h". A code is given in capitals."""
    if not isinstance(value, str) or not (found := _CURRENCY.search(value)):
        return None, value
    return found[0].upper(), f"{value[: found.start()]}{value[found.end() :]}".strip()


class Prices:
    """Reads the prices of one system, and remembers its `currency`."""

    def __init__(self, rates: Rates, currency: str | None) -> None:
        self.rates = rates
        self.currency = currency or None
        self._has_bare_cost = False

    def fields(self, path: Path, given: NodeDocument) -> dict[str, Any]:
        """`Node`'s cost and cost_per_job."""
        fields = {}
        if given.cost is not None:
            amount = self._without_currency((*path, "cost"), given.cost)
            fields["cost"] = self._cost((*path, "cost"), amount, given.cost)
            self._has_bare_cost |= fields["cost"] > 0 and units.is_plain_number(str(amount))
        if given.cost_per_job is not None:
            where = (*path, "cost_per_job")
            text = _PER_JOB.sub("", str(self._without_currency(where, given.cost_per_job)))
            if not units.is_plain_number(text):
                wanted = 'must be money for one job, such as 0.002 or "$0.002"'
                raise self.rates.source.refusal(where, f"{wanted}, not {quoted(given.cost_per_job)}.")
            fields["cost_per_job"] = self.rates.amount(where, text, "share")
        return fields

    def warnings(self, *, has_time_unit: bool) -> list[str]:
        if has_time_unit or not self._has_bare_cost or self.rates.time_unit != "s":
            return []
        return ['A cost with no unit of time is taken as money a second. For an hour, write it as "0.38/h".']

    def _cost(self, path: Path, amount: float | str, given: float | str) -> float:
        try:
            units.read_rate(amount, self.rates.time_unit)
        except Invalid:
            wanted = 'must be money per time, such as "0.38/h" or "$270/month"'
            raise self.rates.source.refusal(path, f"{wanted}, not {quoted(given)}.") from None
        return self.rates.amount(path, amount, "rate")

    def _without_currency(self, path: Path, value: float | str) -> float | str:
        currency, amount = split_currency(value)
        if currency and self.currency and _code(currency) != _code(self.currency):
            raise self.rates.source.refusal(
                path,
                f"is in {currency}, but other prices are in {self.currency}. Convert them to one currency.",
            )
        self.currency = self.currency or currency
        return amount


def _code(currency: str) -> str:
    return _CODE_OF_SIGN.get(currency.upper(), currency.upper())
