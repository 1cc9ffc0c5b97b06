"""Every refusal that the product makes. Each `code` is part of the public interface."""

from typing import Any, ClassVar


class ApportionError(Exception):
    """`detail` is a sentence for the user; `facts` are JSON values that a program can act on.

    The fact `field` locates the cause in the input, as in `nodes[2].mttr`.
    """

    code: ClassVar[str]

    def __init__(self, detail: str, **facts: Any) -> None:
        super().__init__(detail)
        self.detail = detail
        self.facts = facts


class Unreadable(ApportionError):
    """The bytes are not a document."""

    code = "unreadable"


class TooLarge(ApportionError):
    """A stated limit is exceeded."""

    code = "too_large"


class Invalid(ApportionError):
    """The document describes no system, or an option makes no sense."""

    code = "invalid"


class Unstable(ApportionError):
    """Some queue grows without bound. Facts: `nodes` (name, stage, load) and `max_arrival_rate`."""

    code = "unstable"


class Infeasible(ApportionError):
    """No weights meet the limits. Facts: `field`, the limit, and `nearest`, a value of it that can be met."""

    code = "infeasible"


class Unsupported(ApportionError):
    """The method cannot answer this question. `detail` says what can."""

    code = "unsupported"
