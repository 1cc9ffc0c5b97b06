"""The rates of a node, from whichever of rates, mean times and availability the user gave."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from app.reading import units
from app.reading.places import Path, Source
from app.reading.schema import NodeDocument, OutagesDocument
from app.reading.text import quoted
from solver.errors import Invalid, Unsupported
from solver.system import LARGEST_RATE, SMALLEST_RATE

# Two ways of saying one thing may differ by rounding to three digits.
AGREEMENT = 5e-3


@dataclass(frozen=True)
class Rates:
    """Reads values into `time_unit`. Each method takes the `path` of its value, which a refusal names."""

    source: Source
    time_unit: str

    def amount(self, path: Path, value: float | str, kind: Literal["rate", "time", "share"]) -> float:
        """A finite number, 0 or more."""
        try:
            if kind == "share":
                number = units.read_share(value, name="")
            else:
                number = (units.read_rate if kind == "rate" else units.read_time)(
                    value, self.time_unit, name=""
                )
        except Invalid as error:
            raise self.source.refusal(path, error.detail.lstrip()) from None
        if number < 0:
            raise self.source.refusal(path, f"must not be negative, but is {quoted(value)}.")
        return number

    def rate(self, path: Path, value: float | str, *, zero_allowed: bool = False) -> float:
        """`value` is a mean time unless the field's name says that it is a rate."""
        is_rate = str(path[-1]).endswith(("_rate", "_up_to"))
        number = self.amount(path, value, "rate" if is_rate else "time")
        if number == 0 and not (is_rate and zero_allowed):
            hint = " Leave it out if the node never fails." if path[-1] in ("mttf", "mtbf") else ""
            raise self.source.refusal(path, f"must be above 0, not {quoted(value)}.{hint}")
        return self._in_range(path, number if is_rate else 1 / number) if number else 0.0

    def time(self, path: Path, value: float | str, *, zero_allowed: bool = False) -> float:
        """A length of time, above 0 unless `zero_allowed`."""
        number = self.amount(path, value, "time")
        if number == 0 and not zero_allowed:
            raise self.source.refusal(path, f"must be above 0, not {quoted(value)}.")
        if number:
            self._in_range(path, 1 / number)
        return number

    def service(self, path: Path, node: NodeDocument) -> float:
        """One server's rate, from service_rate or a mean service_time."""
        rate = self._agreed(path, node, ("service_rate", "service_time"), zero_allowed=False)
        if rate is None:
            raise self.source.refusal((*path, "service_rate"), "or service_time is required.")
        return rate

    def outages(self, path: Path, given: OutagesDocument) -> tuple[float, float]:
        """The failure and repair rates."""
        failure = self._agreed(path, given, ("failure_rate", "mttf", "mtbf"), zero_allowed=True)
        repair = self._agreed(path, given, ("repair_rate", "mttr"), zero_allowed=not failure)
        if given.availability is not None:
            failure, repair = self._completed((*path, "availability"), given.availability, failure, repair)
        if failure and not repair:
            wanted, other = ("repair_rate", "mttr") if given.failure_rate else ("mttr", "repair_rate")
            raise self.source.refusal((*path, wanted), f"(or {other}) is required, because it fails.")
        return failure or 0.0, repair or 0.0

    def _agreed(
        self, path: Path, given: OutagesDocument, names: tuple[str, ...], *, zero_allowed: bool
    ) -> float | None:
        """The rate that these fields give, or None if none is there."""
        values = {name: value for name in names if (value := getattr(given, name)) is not None}
        rates = {name: self.rate((*path, name), values[name], zero_allowed=zero_allowed) for name in values}
        first = next(iter(rates), "")
        for name, rate in rates.items():
            if not math.isclose(rate, rates[first], rel_tol=AGREEMENT):
                raise self.source.refusal(
                    (*path, name),
                    f"of {quoted(values[name])} contradicts {self.source.term(first)} of "
                    f"{quoted(values[first])}. Give only one.",
                )
        return rates.get(first)

    def _completed(
        self, path: Path, value: float | str, failure: float | None, repair: float | None
    ) -> tuple[float | None, float | None]:
        # In decimal, so that 99.9% leaves exactly 0.001.
        up = Decimal(repr(self.amount(path, value, "share")))
        if up >= 50 and "%" not in str(value):
            up /= 100
        if not 0 < up <= 1:
            raise self.source.refusal(
                path, f'must be above 0 and at most 1, as in 0.999 or "99.9%", not {quoted(value)}.'
            )
        down = 1 - up
        if failure == 0 or (failure and (repair or not down)):
            implied = failure / (failure + repair) if failure and repair else float(failure > 0)
            last_digit = 10.0 ** min(int(up.normalize().as_tuple().exponent), -2 if down else -4)
            if not math.isclose(implied, down, rel_tol=AGREEMENT, abs_tol=last_digit / 2):
                raise self.source.refusal(
                    path, f"of {quoted(value)} contradicts the other failure figures. Leave one of them out."
                )
            return failure, repair
        if not down:
            return 0.0, repair
        if repair:
            return self._in_range(path, repair * float(down / up)), repair
        if failure:
            return failure, self._in_range(path, failure * float(up / down))
        raise self.source.refusal(
            path, "needs mttr (or mttf) beside it: long outages hurt more than short ones."
        )

    def _in_range(self, path: Path, rate: float) -> float:
        if not SMALLEST_RATE <= rate <= LARGEST_RATE:
            raise self.source.refusal(
                path,
                f"gives a rate outside the supported {SMALLEST_RATE:g} to {LARGEST_RATE:g}. "
                "Check its unit, or choose another time_unit.",
                Unsupported,
            )
        return rate
