"""A small system as one Markov chain on all its outages and queue lengths, solved by brute force."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from solver.model import routing


def solve_chain(system):
    """Mean jobs by node, and the shares lost by cause. Times are exponential and every queue has a limit."""
    nodes = system.nodes
    places = [(stage.name, node.name) for stage in system.stages for node in stage.nodes]
    stage_of = [index for index, stage in enumerate(system.stages) for _ in stage.nodes]
    causes = [(node, [index]) for index, node in enumerate(nodes) if node.fails]
    causes += [(each, [places.index(place) for place in each.nodes]) for each in system.shared_failures]

    def nodes_up(active):
        down = {index for (_, covered), on in zip(causes, active, strict=True) if on for index in covered}
        return np.array([index not in down for index in range(len(nodes))])

    def changed(values, index, value):
        return (*values[:index], value, *values[index + 1 :])

    def left_after_failure(node, count):
        served = min(count, node.servers)
        return {"keep": count, "flush": 0, "lose_current": count - served, "flush_waiting": served}[
            node.on_failure
        ]

    def arrivals(rate, stage, shares, lengths):
        """Each outcome's rate, the new lengths, and the cause of loss if any."""
        members = [index for index in range(len(nodes)) if stage_of[index] == stage]
        yield rate * (1 - shares[stage].sum()), lengths, "no_eligible_node"
        for index, share in zip(members, shares[stage], strict=True):
            if lengths[index] == nodes[index].queue_limit:
                yield rate * share, lengths, "queue_limit"
            else:
                yield rate * share, changed(lengths, index, lengths[index] + 1), None

    def moves_of_jobs(up, shares, lengths):
        for stage, rate in enumerate(system.outside_rates):
            yield from arrivals(rate, stage, shares, lengths)
        for index, node in enumerate(nodes):
            if lengths[index] and (up[index] or node.on_failure == "flush_waiting"):
                rate = node.service_rate * min(lengths[index], node.servers)
                after, onward = changed(lengths, index, lengths[index] - 1), system.transfers[stage_of[index]]
                yield rate * (1 - onward.sum()), after, None
                for stage, chance in enumerate(onward):
                    yield from arrivals(rate * chance, stage, shares, after)

    configurations = list(product((False, True), repeat=len(causes)))
    queues = list(product(*(range(node.queue_limit + 1) for node in nodes)))
    number = {state: index for index, state in enumerate(product(configurations, queues))}
    loss_rates = {cause: np.zeros(len(number)) for cause in ("no_eligible_node", "queue_limit", "failure")}
    moves = []
    for active in configurations:
        up = nodes_up(active)
        shares = [routing.shares(stage, up[np.equal(stage_of, at)]) for at, stage in enumerate(system.stages)]
        for lengths in queues:
            here = number[active, lengths]
            for rate, after, cause in moves_of_jobs(up, shares, lengths):
                moves.append((rate, here, number[active, after]))
                if cause:
                    loss_rates[cause][here] += rate
            for which, (cause, _) in enumerate(causes):
                switched = changed(active, which, not active[which])
                rate = cause.repair_rate if active[which] else cause.failure_rate
                after = tuple(
                    left_after_failure(node, count) if fell else count
                    for node, count, fell in zip(nodes, lengths, up & ~nodes_up(switched), strict=True)
                )
                moves.append((rate, here, number[switched, after]))
                loss_rates["failure"][here] += rate * (sum(lengths) - sum(after))

    rates, sources, targets = zip(*moves, strict=True)
    inflow = sparse.csc_array((rates, (targets, sources)), shape=(len(number), len(number)))
    balance = (inflow - sparse.diags_array(inflow.sum(axis=0))).tocsc()
    # The first state, all up and empty, can be reached from every other.
    stationary = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    stationary /= stationary.sum()
    lost = {cause: stationary @ rates / system.outside_rates.sum() for cause, rates in loss_rates.items()}
    return stationary @ np.array([lengths for _, lengths in number]), lost
