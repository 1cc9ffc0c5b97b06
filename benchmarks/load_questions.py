"""The questions of the load run. Each can be put to the library or sent over HTTP, and checks an answer."""

import json
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import httpx
import numpy as np

from app.operations import OPERATIONS, Context, as_document
from app.operations.base import SideFile
from app.options.config import ConfigOptions
from app.options.incidents import EstimateOptions
from app.reading import system_document
from optimise.weights import optimise
from solver.evaluation import evaluate
from solver.system import Node, System
from tests.app.api.logs import NGINX, SECRET, SERVICE_TIMES, access_log

Json = dict[str, Any]


def five_node_pool(seed: int) -> System:
    random = np.random.default_rng(seed)
    rates = random.uniform((50, 0.01, 0.5), (300, 0.2, 5), (5, 3)).tolist()
    nodes = [Node(f"n{index}", *its_rates) for index, its_rates in enumerate(rates)]
    return System.pool(random.uniform(0.3, 0.85) * sum(node.capacity for node in nodes), nodes)


def as_file(system: System) -> bytes:
    return json.dumps(system_document(system)).encode()


def is_optimum(system: System, report: Json) -> bool:
    """The search converged, and the time is that of the weights."""
    at_weights = evaluate(system.with_weights([node["weight"] for node in report["nodes"]]))
    agrees = math.isclose(report["mean_response_time"], at_weights.mean_response_time, rel_tol=1e-9)
    return agrees and report["search"]["converged"]


@dataclass(frozen=True)
class Question(ABC):
    seed: int
    title: ClassVar[str]
    route: ClassVar[str]
    options: ClassVar[Json] = {}

    @abstractmethod
    def files(self) -> dict[str, bytes]:
        """By the names of their parts, the main file first."""

    @abstractmethod
    def is_right(self, answer: Json) -> bool:
        """Judged without the library's answer."""

    def request(self) -> tuple[str, bytes, dict[str, str]]:
        """The path, the body and its headers."""
        files = self.files()
        body: Json = {"files": files} if len(files) > 1 else {"content": files["system"]}
        made = httpx.Request("POST", f"/v1/{self.route}", params=self.options, **body)
        return str(made.url), made.read(), dict(made.headers)

    def ask_library(self) -> float:
        (_, main), *others = self.files().items()
        defaults = {"incidents": EstimateOptions(), "config": ConfigOptions()}
        context = Context(side_files={name: SideFile(content, defaults[name]) for name, content in others})
        operation = OPERATIONS[self.route]
        return self.figure(as_document(operation.run(main, operation.options.parse(self.options), context)))

    def figure(self, answer: Json) -> float:
        """What the service and the library must agree on."""
        return answer["mean_response_time"]


class Optimisation(Question):
    title, route = "optimise, five nodes", "optimise"

    def files(self) -> dict[str, bytes]:
        return {"system": as_file(five_node_pool(self.seed))}

    def ask_library(self) -> float:
        """With no file to read and no JSON to write."""
        return optimise(five_node_pool(self.seed)).mean_response_time

    def is_right(self, answer: Json) -> bool:
        return is_optimum(five_node_pool(self.seed), answer)


class OptimisationWithIncidents(Question):
    """The log has two outages of the first node, of 2 s in all, in 200 s."""

    title, route = "optimise, with an incident log", "optimise"

    def files(self) -> dict[str, bytes]:
        log = b"node,start,end\nn0,0,0.5\nn0,198.5,200\n"
        return {"system": as_file(five_node_pool(self.seed)), "incidents": log}

    def is_right(self, answer: Json) -> bool:
        system = five_node_pool(self.seed)
        first, *others = system.nodes
        logged = replace(first, failure_rate=2 / 198, repair_rate=1)
        return is_optimum(System.pool(system.arrival_rate, [logged, *others]), answer)


class Fitting(Question):
    title, route = "fit, with an nginx file", "fit"
    options: ClassVar[Json] = {"servers": 8}

    def files(self) -> dict[str, bytes]:
        return {"requests": access_log(seed=self.seed).encode(), "config": NGINX.encode()}

    def figure(self, answer: Json) -> float:
        return answer["check"]["fitted"]["mean_response_time"]

    def is_right(self, answer: Json) -> bool:
        """10% is over four standard errors of the slow node's mean."""
        times = {node["address"]: 1 / node["service_rate"] for node in answer["system"]["nodes"]}
        is_near = all(math.isclose(times[at], true, rel_tol=0.1) for at, true in SERVICE_TIMES.items())
        return is_near and SECRET not in json.dumps(answer)


class Recommendation(Question):
    title, route = "recommend, three nodes", "recommend"
    options: ClassVar[Json] = {"format": "nginx", "precision": 0.05}

    def _system(self) -> System:
        rates = np.random.default_rng(self.seed).uniform(50, 300, 3).tolist()
        nodes = [
            Node(f"n{index}", rate, address=f"192.0.2.{index + 1}:80") for index, rate in enumerate(rates)
        ]
        return System.pool(0.5 * sum(rates), nodes)

    def files(self) -> dict[str, bytes]:
        return {"system": as_file(self._system())}

    def is_right(self, answer: Json) -> bool:
        """Every node is configured, and the time lies between two closed forms.

        They are the fastest node's service time, and M/M/1 queues at weights in proportion to speed.
        """
        system = self._system()
        rates = [node.service_rate for node in system.nodes]
        at_capacity_weights = len(rates) / (sum(rates) - system.arrival_rate)
        is_written = all(str(node.address) in answer["configuration"] for node in system.nodes)
        return is_written and 1 / max(rates) < answer["mean_response_time"] < at_capacity_weights


class Editing(Question):
    title, route = "recommend, as an edit of an nginx file", "recommend"
    options: ClassVar[Json] = {"emit": "file", "precision": 0.05}

    def files(self) -> dict[str, bytes]:
        nodes = [{"address": at, "servers": 16, "service_time": time} for at, time in SERVICE_TIMES.items()]
        system = {"arrival_rate": 150 + self.seed / 100, "nodes": nodes}
        return {"system": json.dumps(system).encode(), "config": NGINX.encode()}

    def is_right(self, answer: Json) -> bool:
        """The server block is untouched, and the time lies between the two service times."""
        is_kept = answer["configuration"].endswith(NGINX[NGINX.index("server {") :])
        fast, slow = sorted(SERVICE_TIMES.values())
        return is_kept and 0.95 * fast < answer["mean_response_time"] < slow


class Sizing(Question):
    """n M/M/1 queues of rate 100 meet a mean of 20 ms if each gets at most 50 jobs a second."""

    title, route = "cheapest, one kind", "cheapest"
    options: ClassVar[Json] = {"target": "20ms"}

    def _arrival_rate(self) -> float:
        return 50 * (2 + self.seed % 7) + 10 + self.seed / 200

    def files(self) -> dict[str, bytes]:
        kind = {"name": "pod", "service_rate": 100, "cost": "1/h", "max_count": 20}
        return {"system": json.dumps({"arrival_rate": self._arrival_rate(), "nodes": [kind]}).encode()}

    def is_right(self, answer: Json) -> bool:
        return answer["counts"] == {"pod": math.ceil(self._arrival_rate() / 50)}
