"""How options are parsed and refused, and the types that they share."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
)

from solver.errors import Invalid, TooLarge

MAX_PERCENTILES = 20
MAX_OPTION_LENGTH = 2_100
REPEATABLE = ("percentiles", "down", "where")
AMERICAN_SPELLINGS = {"optimize": "optimise"}


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _percent(written: str) -> float:
    """Accepts 99.9, p99.9 and 99.9%."""
    match = re.fullmatch(r"[pP]?(\d+(?:\.\d*)?|\.\d+)%?", written.strip())
    if not match or not 0 < float(match[1]) < 100:
        raise ValueError("must be numbers above 0 and below 100, as in 50,95,99.9")
    return float(match[1])


def _percentiles(given: Any) -> tuple[float, ...]:
    parts = (part for value in _listed(given) for part in str(value).split(","))
    percents = tuple(dict.fromkeys(_percent(part) for part in parts if part.strip()))
    if len(percents) > MAX_PERCENTILES:
        raise TooLarge(f"At most {MAX_PERCENTILES} percentiles may be asked for.", field="percentiles")
    return percents


def _objective(given: str) -> str:
    name = given.strip().lower()
    if name in ("mean", "loss") or (re.fullmatch(r"p\d+(\.\d+)?", name) and 0 < float(name[1:]) < 100):
        return name
    raise ValueError("must be mean, loss or a percentile such as p99 or p99.9")


Text = Annotated[str, Field(min_length=1, max_length=MAX_OPTION_LENGTH)]
# A number with or without a unit. It stays text until the system's time_unit is known.
Quantity = Text
Percentiles = Annotated[tuple[float, ...], BeforeValidator(_percentiles), WithJsonSchema({"type": "string"})]
Texts = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Objective = Annotated[Text, AfterValidator(_objective)]
Seed = Annotated[int, Field(ge=0, lt=2**63, description="The same seed gives the same simulation.")]
PERCENTILES = "Response-time percentiles to report, as in 50,95,99.9."


class Options(BaseModel):
    model_config = ConfigDict(
        defer_build=True, frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @property
    def echoes_secrets(self) -> bool:
        """Whether the answer repeats a file that may hold keys, and so is only for the one who asked."""
        return False

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Options from text or from values; None stands for the default. Refuses with `Invalid`."""
        chosen = {
            AMERICAN_SPELLINGS.get(name, name): value for name, value in given.items() if value is not None
        }
        for name in chosen:
            if name not in cls.model_fields:
                raise Invalid(cls._describe_unknown(name), field=name[:80])
        try:
            return cls.model_validate(chosen)
        except ValidationError as failure:
            error = failure.errors()[0]
            name = str(error["loc"][0])
            if error["type"] == "missing":
                detail = f"The option {name} is required. {cls.model_fields[name].description}"
            else:
                reason = re.sub(r"^(Value error,|Input|String) ", "", error["msg"]).replace("should", "must")
                detail = f"The option {name} {reason}; it was {str(chosen[name])[:80]!r}."
            raise Invalid(detail, field=name) from None

    @classmethod
    def parse_pairs(cls, pairs: Iterable[tuple[str, str]]) -> Self:
        """Options from a query string, where one that takes a list may be repeated."""
        given: dict[str, Any] = {}
        for name, value in pairs:
            if name in REPEATABLE:
                given.setdefault(name, []).append(value)
            elif given.setdefault(name, value) != value:
                raise Invalid(f"The option {name[:80]!r} is given more than once.", field=name[:80])
        return cls.parse(given)

    @classmethod
    def _describe_unknown(cls, name: str) -> str:
        known = list(cls.model_fields)
        if nearest := difflib.get_close_matches(name[:80].lower(), known, n=1):
            return f"Unknown option {name[:80]!r}. Did you mean {nearest[0]!r}?"
        return f"Unknown option {name[:80]!r}. The options here are: {', '.join(known) or 'none'}."
