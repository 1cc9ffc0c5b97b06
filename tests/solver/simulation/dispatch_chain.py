"""Single servers behind a rule that counts jobs, as a Markov chain on the queues and the rule's memory.

A rule maps the jobs at each node, the weights and its memory to (chance, node, new memory) triples.
"""

from fractions import Fraction
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def least_connections(jobs, weights, credits):
    scores = [Fraction(count, weight) for count, weight in zip(jobs, weights, strict=True)]
    tied = [node for node, score in enumerate(scores) if score == min(scores)]
    credits = [credit + weights[node] * (node in tied) for node, credit in enumerate(credits)]
    chosen = max(tied, key=credits.__getitem__)
    credits[chosen] -= sum(weights[node] for node in tied)
    yield 1, chosen, tuple(credits)


def haproxy_least_connections(jobs, weights, order):
    """`order` lists the nodes by when their counts last changed."""
    chosen = min(order, key=lambda node: Fraction(jobs[node] + 1, weights[node]) if jobs[node] else 0)
    yield 1, chosen, to_the_back(order, chosen)


def to_the_back(order, node):
    return (*(each for each in order if each != node), node)


def two_choices(*, distinct):
    def rule(jobs, weights, memory):
        for first, second in product(range(len(jobs)), repeat=2):
            if not (distinct and first == second):
                chance = weights[first] * weights[second] / sum(weights)
                chance /= sum(weights) - distinct * weights[first]
                is_first = Fraction(jobs[first], weights[first]) < Fraction(jobs[second], weights[second])
                yield chance, first if is_first else second, memory

    return rule


def best_of(draws):
    def rule(jobs, weights, memory):
        for drawn in product(range(len(jobs)), repeat=draws):
            yield len(jobs) ** -draws, min(drawn, key=jobs.__getitem__), memory

    return rule


def traefik_two_choices(jobs, weights, memory):
    for first, second in product(range(len(jobs)), repeat=2):
        other = (second + (second == first)) % len(jobs)
        yield len(jobs) ** -2, other if jobs[other] < jobs[first] else first, memory


def least_request(jobs, weights, turns):
    now, chosen = min(turns), turns.index(min(turns))
    after = [turn - now for turn in turns]
    after[chosen] = Fraction(jobs[chosen] + 1, weights[chosen])
    yield 1, chosen, tuple(after)


def mean_jobs(system, rule, memory, on_departure=lambda memory, node: memory):
    """By node. Weights are whole numbers, and every queue has a limit."""
    nodes, weights = system.nodes, [node.weight for node in system.nodes]
    states = [((0,) * len(nodes), memory)]
    number, moves = {states[0]: 0}, []
    for here, (jobs, memory) in enumerate(states):
        steps = [
            (system.arrival_rate * chance, node, int(jobs[node] < nodes[node].queue_limit), after)
            for chance, node, after in rule(jobs, weights, memory)
        ]
        steps += [(nodes[at].service_rate, at, -1, on_departure(memory, at)) for at in np.flatnonzero(jobs)]
        for rate, node, change, after in steps:
            state = ((*jobs[:node], jobs[node] + change, *jobs[node + 1 :]), after)
            if number.setdefault(state, len(states)) == len(states):
                states.append(state)
            moves.append((rate, here, number[state]))
    rates, sources, targets = zip(*moves, strict=True)
    inflow = sparse.csr_array((rates, (targets, sources)), shape=(len(states), len(states)))
    balance = inflow - sparse.diags_array(inflow.sum(axis=0))
    equations = sparse.vstack([np.ones((1, len(states))), balance[1:]]).tocsc()
    return spsolve(equations, np.eye(1, len(states))[0]) @ np.array([jobs for jobs, _ in states])
