"""Two operations that Numba would otherwise compile to slower code."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numba.extending import intrinsic

from solver.jit import inlined

Value = TypeVar("Value")


@inlined
def entry(array: np.ndarray, index: int) -> Any:
    """`array[index]`, spared the check for a negative index."""
    return array[np.uint64(index)]


if TYPE_CHECKING:

    def pick(condition: bool, chosen: Value, otherwise: Value) -> Value: ...

else:

    @intrinsic
    def pick(typing, condition, chosen, otherwise):
        """`chosen if condition else otherwise` with no branch, for a condition that chance decides."""
        common = typing.unify_types(chosen, otherwise)

        def generate(context, builder, signature, arguments):
            selection = builder.select(*arguments)
            selection.set_metadata("unpredictable", builder.module.add_metadata([]))
            return selection

        return common(condition, common, common), generate
