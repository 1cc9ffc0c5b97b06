"""One node's queue as a plain sparse chain, written from the rules: the check on the level solvers."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import expm_multiply, spsolve

from solver.model.failures import outage_chain
from solver.node.environment import Environment, Flows


@dataclass
class Surroundings:
    """An environment in plain states."""

    generator: np.ndarray
    up: np.ndarray
    down: np.ndarray

    @classmethod
    def random(cls, random, size, rate, states_fed_when_down):
        changes = random.uniform(0.05, 1, (size, size))
        down = rate * random.uniform(0.2, 1, size) * (np.arange(size) < states_fed_when_down)
        return cls(changes - np.diag(changes.sum(axis=1)), rate * random.uniform(0.3, 1, size), down)

    def environment(self):
        """The same process in an orthonormal basis that mixes all states."""
        size = len(self.up)
        scale = np.abs(self.generator).max() or 1.0
        shares = np.linalg.solve(np.vstack([self.generator.T[1:] / scale, np.ones(size)]), np.eye(size)[-1])
        root = np.sqrt(shares)
        basis = np.column_stack([root, null_space(root[None])])
        generator = basis.T @ (root[:, None] * self.generator / root) @ basis
        generator[0] = generator[:, 0] = 0
        fed = self.down > 0
        return Environment(generator, basis.T * self.up @ basis, np.diag(self.down[fed]), basis[fed].T)


def left_after_failure(node, jobs):
    served = min(jobs, node.servers)
    return {"keep": jobs, "lose_current": jobs - served, "flush": 0, "flush_waiting": served}[node.on_failure]


def own_states(node):
    """The generator on (outage phase, slow spell), and whether each is up, and its share of the speed."""
    outages, spells, speeds = outage_chain(node).generator, np.zeros((1, 1)), [1.0]
    if slow := node.degraded:
        spells = np.array([[-slow.onset_rate, slow.onset_rate], [slow.recovery_rate, -slow.recovery_rate]])
        speeds = [1.0, slow.speed]
    is_up = np.repeat(np.arange(len(outages)) == 0, len(speeds))
    generator = np.kron(outages, np.eye(len(speeds))) + np.kron(np.eye(len(outages)), spells)
    return generator, is_up, np.tile(speeds, len(outages)) * (is_up | node.serves_when_down)


def slowdown(node, serving):
    if node.cores:
        return max(1, serving / node.cores)
    points = [(1, 1), *(node.slowdown or [(2, 1)])]
    pairs = list(pairwise(points))
    (low, at_low), (high, at_high) = next((pair for pair in pairs if serving <= pair[1][0]), pairs[-1])
    return at_low + (at_high - at_low) * (serving - low) / (high - low)


def moves(node, surroundings, top):
    """Each transition between (jobs, own phase, state) as (from, to, rate, what it is)."""
    own, is_up, speeds = own_states(node)
    for here in np.ndindex(top + 1, len(own), len(surroundings.up)):
        jobs, phase, state = here
        arrivals = (surroundings.up if is_up[phase] else surroundings.down)[state]
        yield here, (min(jobs + 1, top), phase, state), arrivals, "arrival" if jobs < top else "refusal"
        if jobs and speeds[phase]:
            serving = min(jobs, node.servers)
            rate = serving * node.service_rate * speeds[phase] / slowdown(node, serving)
            yield here, (jobs - 1, phase, state), rate, "service"
        for other in np.flatnonzero(own[phase] > 0):
            left = left_after_failure(node, jobs) if is_up[phase] and not is_up[other] else jobs
            yield here, (left, other, state), own[phase, other], "change"
        for other in np.flatnonzero(surroundings.generator[state] > 0):
            yield here, (jobs, phase, other), surroundings.generator[state, other], "change"


def follow_a_job(node, top):
    """The generator on (jobs ahead, own phase), and the rates of completing. Jobs share no processor."""
    own, is_up, speeds = own_states(node)
    size = len(own)
    rates, completion = sparse.dok_array(((top + 1) * size,) * 2), np.zeros((top + 1) * size)
    for here, (ahead, phase) in enumerate(np.ndindex(top + 1, size)):
        on_server = ahead < node.servers
        speed = node.service_rate * speeds[phase]
        completion[here] = speed * on_server
        rates[here, here] = own[phase, phase] - speed * min(ahead + 1, node.servers)
        if ahead:
            rates[here, here - size] = speed * min(ahead, node.servers)
        for other in np.flatnonzero(own[phase] > 0):
            fails = is_up[phase] and not is_up[other]
            if not fails or node.on_failure == "keep" or (node.on_failure == "flush_waiting" and on_server):
                rates[here, ahead * size + other] = own[phase, other]
            elif node.on_failure == "lose_current" and not on_server:
                rates[here, (ahead - node.servers) * size + other] = own[phase, other]
    return rates.tocsc(), completion


class BruteForce:
    def __init__(self, node, surroundings, cut_off=400):
        top = node.queue_limit or cut_off
        shape = (top + 1, len(own_states(node)[0]), len(surroundings.up))
        source, target, rate, kind = map(np.array, zip(*moves(node, surroundings, top), strict=True))
        rows, columns = (np.ravel_multi_index(side.T, shape) for side in (source, target))
        rates = sparse.csr_array((rate, (rows, columns)), shape=(np.prod(shape),) * 2)
        balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsc()
        weights = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
        weights /= weights.sum()
        self.lengths = weights.reshape(top + 1, -1).sum(axis=1)
        flow = weights[rows] * rate

        completing = jobs = self.lengths @ np.arange(top + 1)
        if not node.shares_processors:
            self._job, completion = follow_a_job(node, top)
            self._joining = np.zeros(shape[:2])
            np.add.at(self._joining, tuple(source.T[:2]), flow * (kind == "arrival"))
            self._completes = spsolve(-self._job, completion)
            completing = self._joining.ravel() @ spsolve(-self._job, self._completes)
        self.flows = Flows(
            mean_jobs=jobs,
            completing_jobs=completing,
            throughput=flow[kind == "service"].sum(),
            lost_to_limit=flow[kind == "refusal"].sum(),
            lost_to_failure=(flow * (source - target)[:, 0])[kind == "change"].sum(),
        )

    def late_rate(self, deadline):
        return self._joining.ravel() @ expm_multiply(self._job * deadline, self._completes)
