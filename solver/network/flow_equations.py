"""The mean queue lengths of a whole network, followed through a given sequence of outages.

What a node serves arrives elsewhere at once. So a backlog builds in an outage and drains at full speed
after it, and the stages downstream (and, round a loop, the node itself) get the trough and the burst.

A node holding x jobs on average follows dx/dt = admitted arrivals - service_rate * busy servers. With
several servers or a limit, it serves and blocks as the stationary M/M/c/K queue with that mean does.
One server with no limit also has its spread v, the variance less the mean. With busy = x / (x + c),

    dv/dt = 2 service_rate * busy * (1 - c)

is exact, and only c is approximated, from the narrowing u = (x^2 - v) / (2 x (1 + x)). A stationary
queue is geometric, with u = 0 and c = 1, and near there c = 1 - u.

Each step solves y = x + theta * step * dx/dt(y). Where nothing is stiff theta is 1/2, the midpoint rule;
it nears 1 as a queue settles, so a quiet month is one step. Importing this module imports Numba.
"""

import math

from solver.arrays import Flags, Floats, Indices
from solver.jit import entry_point, inlined
from solver.network.flow_model import BLOCKED, BUSY, FLUSH, FLUSH_WAITING, LOSE_CURRENT, MEAN, FlowModel
from solver.network.solution import JOBS, LOST_TO_FAILURE, LOST_TO_LIMIT, THROUGHPUT

# A step may change a queue by this share of its distance from the nearest bend in its equation.
_STRIDE = 0.5
# The last jobs of a long backlog are not worth steps shorter than this share of the time since an event.
_SHORTEST = 0.03
_MOST_SWEEPS, _MOST_NEWTON_STEPS = 2_000, 60
# The rows of a run's `state`.
QUEUE, SPREAD, NARROWING, SHARE, THETA, MIDDLE, MIDDLE_SPREAD, SERVED, REFUSED, STATE_ROWS = range(10)
# A queue at full load is half-normal, with u = 1 - pi / 4 and c = 2 / pi. This puts c(u) through that point.
_BEND = (math.pi / 4 - 2 / math.pi) / (1 - math.pi / 4) ** 2
# Just short of the u at which c is 0.
_NARROWEST = (math.sqrt(1 + 4 * _BEND * (1 - 1e-6)) - 1) / (2 * _BEND)
_SHAPE_ACCURACY = 1e-3
_EMPTY = 1e-100


@inlined
def _shape(narrowing: float) -> float:
    return 1 - narrowing - _BEND * narrowing * max(narrowing, 0.0)


@inlined
def _segment(model: FlowModel, node: int, target: float, serving: float, arriving: float) -> int:
    """The row of the node's curve after which y + serving * busy(y) + arriving * blocked(y) is `target`."""
    curves, low, high = model.curves, model.curve_starts[node], model.curve_ends[node] - 1
    while high - low > 1:
        row = (low + high) // 2
        if curves[row, MEAN] + serving * curves[row, BUSY] + arriving * curves[row, BLOCKED] <= target:
            low = row
        else:
            high = row
    return int(low)


@inlined
def _rates(model: FlowModel, node: int, state: Floats) -> tuple[float, float, float, float]:
    """The busy servers and the share of arrivals blocked, and the slope of each by the mean."""
    jobs = state[QUEUE, node]
    if model.curve_starts[node] == model.curve_ends[node]:
        u = (jobs * jobs - state[SPREAD, node]) / (2 * jobs * (1 + jobs) + _EMPTY)
        u = state[NARROWING, node] = min(max(u, -1e3), _NARROWEST)
        return jobs / (jobs + _shape(u)), 0.0, 1 / (1 + jobs) ** 2, 0.0
    row = _segment(model, node, jobs, 0.0, 0.0)
    curves = model.curves
    width, past = curves[row + 1, MEAN] - curves[row, MEAN], jobs - curves[row, MEAN]
    busier = (curves[row + 1, BUSY] - curves[row, BUSY]) / width
    fuller = (curves[row + 1, BLOCKED] - curves[row, BLOCKED]) / width
    return curves[row, BUSY] + past * busier, curves[row, BLOCKED] + past * fuller, busier, fuller


@inlined
def _single_server(state: Floats, node: int, target: float, serving: float) -> tuple[float, float]:
    """The y and busy(y) with y + serving * busy(y) = target, with the spread that goes with them.

    For any u, y is a quadratic's root. Newton's method, kept inside a bracket, finds the u at which
    y^2 - 2 u y (1 + y) is also what the spread's own equation gives.
    """
    spread = state[MIDDLE_SPREAD, node] = state[SPREAD, node]
    if serving == 0 or target < _EMPTY:
        return target, 0.0
    u, low, high, y, busy = state[NARROWING, node], -math.inf, _NARROWEST, target, 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        c = _shape(u)
        half = (target - c - serving) / 2
        root = math.sqrt(half * half + target * c)
        y = half + root if half > 0 else target * c / (root - half)
        busy = y / (y + c)
        grown, closed = spread + 2 * serving * busy * (1 - c), y * y - 2 * u * y * (1 + y)
        if grown > closed:
            high = u
        elif u == _NARROWEST:
            closed = grown
            break
        else:
            low = u
        y_by_c = serving * busy / (2 * root)
        pull = serving * busy + max(1 - c + y - u * (1 + 2 * y), 0.0) * y_by_c
        move = (closed - grown) / (2 * y * (1 + y) + 2 * pull * (1 + 2 * _BEND * max(u, 0.0)))
        if abs(move) <= _SHAPE_ACCURACY * c:
            break
        u = min(u + move, _NARROWEST)
        if not low < u <= high:
            u = (low + high) / 2
    state[NARROWING, node], state[MIDDLE_SPREAD, node] = u, closed
    return y, busy


@inlined
def _implicit(
    model: FlowModel, node: int, state: Floats, serving: float, arriving: float
) -> tuple[float, float, float]:
    """The y, busy(y) and blocked(y) with y = jobs + arriving * (1 - blocked(y)) - serving * busy(y)."""
    target = state[QUEUE, node] + arriving
    if model.curve_starts[node] == model.curve_ends[node]:
        middle, busy = _single_server(state, node, target, serving)
        return middle, busy, 0.0
    row = _segment(model, node, target, serving, arriving)
    curves = model.curves
    width = curves[row + 1, MEAN] - curves[row, MEAN]
    busier, fuller = (
        curves[row + 1, BUSY] - curves[row, BUSY],
        curves[row + 1, BLOCKED] - curves[row, BLOCKED],
    )
    left = target - curves[row, MEAN] - serving * curves[row, BUSY] - arriving * curves[row, BLOCKED]
    part = min(left / (width + serving * busier + arriving * fuller), 1.0)
    return (
        curves[row, MEAN] + part * width,
        curves[row, BUSY] + part * busier,
        curves[row, BLOCKED] + part * fuller,
    )


@inlined
def _inflow(model: FlowModel, stage: int, outflows: Floats) -> float:
    total = model.outside[stage]
    for link in range(model.link_starts[stage], model.link_starts[stage + 1]):
        total += model.link_chances[link] * outflows[model.link_sources[link]]
    return float(total)


@inlined
def _speed(model: FlowModel, node: int, up: Flags) -> float:
    return float(model.service_rates[node]) if up[node] or model.effects[node] == FLUSH_WAITING else 0.0


@inlined
def _pace(model: FlowModel, state: Floats, up: Flags, outflows: Floats) -> float:
    """One over the longest safe step. Leaves each node's stiffness in THETA, and the present outflows."""
    pace = 0.0
    for stage in model.order:
        inflow, outflow = _inflow(model, stage, outflows), 0.0
        for node in range(model.starts[stage], model.starts[stage + 1]):
            jobs, arriving, speed = state[QUEUE, node], inflow * state[SHARE, node], _speed(model, node, up)
            busy, blocked, busier, fuller = _rates(model, node, state)
            outflow += speed * busy
            drift = arriving * (1 - blocked) - speed * busy
            state[THETA, node] = stiffness = model.softening[stage] * speed * busier + arriving * fuller
            room = model.limits[node] - jobs + 1 if drift > 0 else math.inf
            if speed:
                room = min(room, abs(jobs + 1 - model.servers[node]) + math.sqrt(model.servers[node]))
            # A queue that will settle within its stride sets no pace.
            pace = max(pace, abs(drift) / (_STRIDE * room) - stiffness / 2)
        outflows[stage] = outflow
    return pace


@inlined
def _sweep(model: FlowModel, state: Floats, up: Flags, outflows: Floats, step: float) -> bool:
    """Solves the step stage by stage. Says whether the flows round every loop have settled."""
    settled = True
    for stage in model.order:
        inflow, outflow = _inflow(model, stage, outflows), 0.0
        for node in range(model.starts[stage], model.starts[stage + 1]):
            jobs, arriving, speed = state[QUEUE, node], inflow * state[SHARE, node], _speed(model, node, up)
            part = state[THETA, node] * step
            middle, busy, blocked = _implicit(model, node, state, part * speed, part * arriving)
            after = jobs + (middle - jobs) / state[THETA, node]
            if state[THETA, node] < 1 and not 0 <= after <= model.limits[node]:
                state[THETA, node] = 1.0
                middle, busy, blocked = _implicit(model, node, state, step * speed, step * arriving)
            state[MIDDLE, node], state[SERVED, node], state[REFUSED, node] = (
                middle,
                speed * busy,
                arriving * blocked,
            )
            outflow += speed * busy
        settled &= abs(outflow - outflows[stage]) <= model.slack[stage]
        outflows[stage] = outflow
    return settled


@inlined
def _fail(model: FlowModel, node: int, state: Floats, totals: Floats) -> None:
    jobs, effect = state[QUEUE, node], model.effects[node]
    busy = min(_rates(model, node, state)[0], jobs)
    if effect == LOSE_CURRENT:
        state[QUEUE, node] = jobs - busy
    elif effect == FLUSH:
        state[QUEUE, node] = 0.0
    elif effect == FLUSH_WAITING:
        state[QUEUE, node] = busy
    if jobs > 0:
        state[SPREAD, node] *= (state[QUEUE, node] / jobs) ** 2
    totals[node, LOST_TO_FAILURE] += jobs - state[QUEUE, node]


@entry_point
def integrate(
    model: FlowModel,
    waits: Floats,
    switched: Indices,
    shares: Floats,
    state: Floats,
    up: Flags,
    outflows: Floats,
    totals: Floats,
) -> None:
    """After each wait one node is `switched` up or down, and its stage takes that row of `shares`.

    `state`, `up` and `outflows` carry on from call to call. `totals` gains the integrals of `node_figures`.
    """
    for event in range(len(waits)):
        elapsed = 0.0
        while elapsed < waits[event]:
            left, pace = waits[event] - elapsed, _pace(model, state, up, outflows)
            step = min(max(1 / pace, _SHORTEST * elapsed), left) if 1 < pace * left < math.inf else left
            for node in range(len(up)):
                state[THETA, node] = 1 - 1 / max(state[THETA, node] * step, 2.0)
            for _ in range(_MOST_SWEEPS):
                if _sweep(model, state, up, outflows, step):
                    break
            for node in range(len(up)):
                jobs = state[QUEUE, node]
                state[QUEUE, node] = max(jobs + (state[MIDDLE, node] - jobs) / state[THETA, node], 0.0)
                state[SPREAD, node] += (state[MIDDLE_SPREAD, node] - state[SPREAD, node]) / state[THETA, node]
                totals[node, JOBS] += step * state[MIDDLE, node]
                totals[node, THROUGHPUT] += step * state[SERVED, node]
                totals[node, LOST_TO_LIMIT] += step * state[REFUSED, node]
            elapsed = elapsed + step if step < left else waits[event]
        changed = switched[event]
        up[changed] = not up[changed]
        if not up[changed]:
            _fail(model, changed, state, totals)
        stage = model.stage_of[changed]
        for node in range(model.starts[stage], model.starts[stage + 1]):
            state[SHARE, node] = shares[event, node - model.starts[stage]]
