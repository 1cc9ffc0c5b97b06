"""Warnings of a throughput curve that falls, and of an answer that goes beyond what was measured."""

from collections.abc import Iterable, Iterator, Sequence

from solver.model.arrivals import mean_factor, sustained_factor
from solver.system import Node, System
from solver.wording import name_some, rate_text

# A fitted node is trusted up to this multiple of the highest rate at which it was seen working.
TRUSTED_MULTIPLE = 1.25
# A fall in throughput of less than this share is taken for rounding in the curve's points.
_NEGLIGIBLE_FALL = 0.005


def curve_warnings(system: System, throughputs: Sequence[float]) -> list[str]:
    """`throughputs` are long-run means, over the nodes of every stage in turn."""
    return [*_falling_throughput(system), *beyond_measurements(system, throughputs)]


def beyond_measurements(system: System, throughputs: Sequence[float]) -> Iterator[str]:
    if not any(node.measured_up_to for node in system.nodes):
        return
    to_peak = sustained_factor(system) / mean_factor(system)
    pairs = zip(system.nodes, throughputs, strict=True)
    multiples = [(to_peak * rate / node.measured_up_to, node) for node, rate in pairs if node.measured_up_to]
    multiples.sort(key=lambda pair: -pair[0])
    if beyond := [node for multiple, node in multiples if multiple > TRUSTED_MULTIPLE]:
        yield (
            f"This answer sends {_named(beyond)} up to {multiples[0][0]:.1f} times the highest rate that was "
            "measured there (measured_up_to). The real capacity may be lower, and the times longer, than "
            "stated. Measure at this load before relying on it."
        )


def _falling_throughput(system: System) -> Iterator[str]:
    alike: dict[Node, list[Node]] = {}
    for node in system.nodes:
        if node.slowdown:
            alike.setdefault(node.behaviour, []).append(node)
    for node, named in alike.items():
        best = float(node.throughput(node.best_servers))
        if node.speed < (1 - _NEGLIGIBLE_FALL) * best:
            yield (
                f"More jobs make {_named(named)} finish fewer: {rate_text(best, system.time_unit)} with "
                f"{node.best_servers} in service, but {rate_text(node.speed, system.time_unit)} with a "
                f"backlog, which is taken as the capacity. Set servers to {node.best_servers} to prevent it."
            )


def _named(nodes: Iterable[Node]) -> str:
    return name_some("node", list(dict.fromkeys(repr(node.kind or node.name) for node in nodes)))
