"""The systems of tests/data/shared-nodes.json, built without the file readers."""

from solver.system import Degraded, Node, Stage, System


def shared_node_pool(case):
    def node(degraded=None, **fields):
        spells = degraded and Degraded(degraded["speed"], 1 / degraded["mttf"], 1 / degraded["mttr"])
        return Node(**fields, degraded=spells)

    described = case["system"]
    nodes = tuple(node(**each) for each in described["nodes"])
    return System(described["arrival_rate"], (Stage(nodes, dispatch=described["dispatch"]),))
