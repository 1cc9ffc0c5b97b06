"""A method of analysis whose support for a feature depends on the node that has it."""

from collections.abc import Callable
from dataclasses import dataclass

from solver.features import Feature
from solver.interface import Method
from solver.pool.sharing import has_shape
from solver.system import System

_SHAPES = (Feature.SERVICE_CV, Feature.SERVICE_SHAPE)


@dataclass(frozen=True, kw_only=True)
class Analysis(Method):
    """Beside a node that shares processors, the shape of service matters less and `on_failure` more."""

    ignores_shapes: Callable[[System], bool]
    """Whether it may take the service times of this system's processor-sharing nodes as exponential."""

    def lacks(self, system: System) -> dict[Feature, str]:
        lacking = super().lacks(system)
        if Feature.SLOWDOWN in lacking:
            return lacking
        if not lacking.keys().isdisjoint(_SHAPES):
            are_shared = all(node.shares_processors for node in system.nodes if has_shape(node))
            if are_shared and lacking.keys() <= set(_SHAPES) and self.ignores_shapes(system):
                lacking = {}
        # Which jobs a failure destroys, and so the mean time of the rest, depends on those that came later.
        for node in system.nodes:
            if node.shares_processors and node.fails and node.on_failure != "keep":
                lacking.setdefault(
                    Feature.LOSS_ON_FAILURE, f"node {node.name!r}, whose jobs share processors"
                )
        return lacking
