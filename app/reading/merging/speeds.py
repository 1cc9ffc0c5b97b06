"""Service shapes, and speeds for the nodes that a request log does not measure."""

import math
from dataclasses import replace

from app.reading.merging.draft import Draft, Entry, has_curve, has_speed, name_of
from app.reading.requests.answer import Basis
from app.reading.requests.measuring import Measurement
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.statistics.shape import Shape
from app.reading.text import listed
from solver.errors import Invalid
from solver.system import MAX_SERVERS

SOURCE = "the request log"
HOW_TO_MATCH = (
    "Nodes are matched by name or address; the option node_names pairs others, as in 10.0.0.1:80=web1."
)


def add_shape(draft: Draft, nodes: list[Entry], shape: Shape, basis: Basis) -> None:
    """To each of these nodes whose shape the file does not state."""
    times = list(shape.service_shape) if isinstance(shape.service_shape, tuple) else None
    for node in (node for node in nodes if not draft.has_shape(node)):
        if not times:
            draft.fill(node, "service_cv", float(f"{shape.cv:.4g}"), basis, SOURCE)
        if shape.service_shape:
            draft.fill(node, "service_shape", times or shape.service_shape, basis, SOURCE)


def add_fit(
    draft: Draft, nodes: list[Entry], fit: NodeFit, *, with_shape: bool, source: str = SOURCE
) -> None:
    """Gives the nodes of one kind whatever of their service the file does not state."""
    for node in nodes:
        _add_parallelism(draft, node, fit, source)
        if not has_speed(node):
            draft.fill(node, "service_time", f"{fit.service_time:.6g}s", fit.time_basis, source)
            if fit.measured_up_to:
                draft.fill(node, "measured_up_to", f"{fit.measured_up_to:.3g}/s", "measured", source)
    if with_shape:
        add_shape(draft, nodes, fit.shape, fit.time_basis)


def _add_parallelism(draft: Draft, node: Entry, fit: NodeFit, source: str) -> None:
    """The servers and the curve, unless the file states a curve."""
    if has_curve(node):
        return
    if not fit.node.has_unlimited_servers:
        is_limit = fit.servers_basis == "configuration"
        draft.fill(
            node, "servers", fit.node.servers, fit.servers_basis, "the configuration" if is_limit else source
        )
    for field, value in fit.curve_fields.items():
        draft.fill(node, field, value, fit.capacity_basis, source)


def add_pooled(
    draft: Draft, measured: Measurement, configured: dict[str, Entry], servers: int | None
) -> None:
    """What a log with no node column gives to a system that has its nodes."""
    log, lacking = measured.log, [node for node in draft.nodes if not has_speed(node)]
    fit = measured.fit([0], None) if lacking or log.service is not None else None
    if fit and log.service is not None:
        add_shape(draft, draft.nodes, fit.shape, "measured")
    elif measured.has_times and log.work is None:
        draft.warnings.append(
            "The log has no node column, and its times include waiting, so they give no service shape. "
            "If they are service times, name their column as work_column."
        )
    if not (fit and lacking):
        return
    for node in lacking:
        draft.fill(node, "service_time", f"{fit.service_time:.6g}s", "guess", SOURCE)
        if servers:
            draft.fill(node, "servers", servers, "given", "the option servers")
        elif not configured.get(name_of(node), {}).get("servers"):
            draft.fill(node, "servers", math.ceil(fit.parallelism / len(draft.nodes) - 1e-9), "guess", SOURCE)
    draft.warnings.append(
        "The log has no node column, so it cannot show which nodes are quicker. As a guess, the pool's "
        f"service time was given to {listed('node', [name_of(node) for node in lacking])}."
    )


def add_unmeasured(draft: Draft, measured: Measurement, fits: list[NodeFit]) -> None:
    """A guess for each node that still has no speed, such as a standby.

    Raises:
        Invalid: The log measured no node, so there is nothing to guess from.
    """
    if not (lacking := [node for node in draft.nodes if not has_speed(node)]):
        return
    names = listed("node", [name_of(node) for node in lacking])
    if not fits:
        reason = (
            HOW_TO_MATCH
            if measured.has_times
            else " ".join(
                [
                    "It has no times of successful requests; in a table, see duration_column.",
                    *measured.log.warnings,
                ]
            )
        )
        raise Invalid(
            f"The request log does not give the speed of {names}, and nor does a system file. {reason}"
        )
    slowest = min(fits, key=lambda fit: fit.node.speed)
    for node in lacking:
        _add_parallelism(draft, node, replace(slowest, servers_basis="guess", capacity_basis="guess"), SOURCE)
        draft.fill(node, "service_time", f"{slowest.service_time:.6g}s", "guess", SOURCE)
    add_shape(draft, lacking, slowest.shape, "guess")
    draft.warnings.append(
        f"The log has no successful request of {names}. As a guess, the slowest node's speed is used."
    )


def add_placeholders(draft: Draft, measured: Measurement) -> None:
    """For a log with no response times: its arrivals can then be written out, for the user to add speeds."""
    peak = measured.rate * float(measured.profile.factors.max())
    for node in draft.nodes:
        draft.fill(node, "servers", min(math.ceil(2 * peak), MAX_SERVERS), "guess", SOURCE)
        draft.fill(node, "service_time", f"{min(1, MAX_SERVERS / 2 / peak):.3g}s", "guess", SOURCE)
    draft.warnings.append(
        "The log has no times of successful requests, so it cannot show any node's speed. service_time and "
        "servers are guesses that only hold their places. Replace them, or give the log as requests beside a "
        "system that has its nodes."
    )
