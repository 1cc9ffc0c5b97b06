"""Pools whose truth is known, and their logs. Nothing here uses the product's simulator or parsers."""

import heapq
import json
import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from app.operations import OPERATIONS, Context
from app.operations.base import SideFile
from app.operations.files import SIDE_FILES

ORIGIN = 1_930_089_600  # 1 March 2031
SHAPES = {
    "exponential": lambda random, n: random.exponential(size=n),
    "lognormal": lambda random, n: random.lognormal(-math.log(5) / 2, math.sqrt(math.log(5)), n),  # cv 2
    "narrow": lambda random, n: random.gamma(9, 1 / 9, n),
    "bimodal": lambda random, n: np.where(random.random(n) < 0.8, 0.25, 4.0) * random.uniform(0.8, 1.2, n),
}


@dataclass(frozen=True)
class Pool:
    servers: tuple
    times: tuple
    load: float
    weights: tuple
    shape: str = "exponential"
    rule: str = "random"
    burst: float = 1.0
    """The rate in one of every five stretches of 100 service times, over that in the others."""
    refused: float = 0.0
    """The share of tries that fail at once and go to another node."""
    errors: float = 0.0
    """The share of requests that are served and then answered with 500."""

    @property
    def speeds(self):
        return np.array(self.servers) / np.array(self.times)

    @property
    def rate(self):
        return self.load * self.speeds.sum()

    def arrivals(self, random, count):
        steady = np.cumsum(random.exponential(1 / self.rate, count))
        stretch = 100 * np.mean(self.times)
        cycles, within = np.divmod(steady, 5 * stretch)
        calm = 5 * stretch * 4 / (4 + self.burst)
        return cycles * 5 * stretch + np.interp(within, [0, calm, 5 * stretch], [0, 4 * stretch, 5 * stretch])


def address(node):
    return f"10.0.0.{node + 1}:80"


def run(pool, count, seed=0, arrivals=None, work=None):
    """Each request as (arrival, wait, service, node, the node that refused it or None, status)."""
    random = np.random.default_rng(seed)
    arrivals = pool.arrivals(random, count) if arrivals is None else arrivals
    work = SHAPES[pool.shape](random, count) if work is None else work
    nodes, weights = range(len(pool.servers)), np.array(pool.weights) / sum(pool.weights)
    draws = random.choice(len(nodes), count, p=weights).tolist()
    chances, weights = random.random((count, 3)).tolist(), weights.tolist()
    free, present, credit = [[0.0] * each for each in pool.servers], [[] for _ in nodes], [0.0 for _ in nodes]

    def take_turns(among):
        for each in among:
            credit[each] += weights[each]
        best = max(among, key=credit.__getitem__)
        credit[best] -= sum(weights[each] for each in among)
        return best

    def draw_besides(node, chance):
        left = chance * (1 - weights[node])
        others = [each for each in nodes if each != node]
        return next((each for each in others if (left := left - weights[each]) < 0), others[-1])

    requests = []
    for now, size, node, chance in zip(arrivals.tolist(), work.tolist(), draws, chances, strict=True):
        if pool.rule == "round_robin":
            node = take_turns(nodes)
        elif pool.rule != "random":
            for ends in present:
                while ends and ends[0] <= now:
                    heapq.heappop(ends)
            scores = [len(present[each]) / weights[each] for each in nodes]
            if pool.rule == "least_connections":
                node = take_turns([each for each in nodes if scores[each] == min(scores)])
            else:
                node = min(draw_besides(node, chance[2]), node, key=scores.__getitem__)
        refuser = None
        if chance[0] < pool.refused:
            refuser, node = node, draw_besides(node, chance[0] / pool.refused)
        wait, service = max(free[node][0] - now, 0.0), size * pool.times[node]
        heapq.heapreplace(free[node], now + wait + service)
        if pool.rule not in ("random", "round_robin"):
            heapq.heappush(present[node], now + wait + service)
        requests.append((now, wait, service, node, refuser, 500 if chance[1] < pool.errors else 200))
    return requests


def response_times(requests):
    return np.array([wait + service for _, wait, service, *_ in requests])


def _date(seconds, form):
    return _whole_second(math.floor(seconds), form)


@lru_cache(maxsize=64)
def _whole_second(second, form):
    return datetime.fromtimestamp(ORIGIN + second, UTC).strftime(form)


def _millis(seconds):
    return f".{int(seconds % 1 * 1000):03}"


def _nginx_tries(time, node, refuser, status):
    if refuser is None:
        return address(node), "12", f"{time:.3f}", str(status)
    return f"{address(refuser)}, {address(node)}", "0, 12", f"0.000, {time:.3f}", f"502, {status}"


def _ingress(start, wait, service, *rest):
    time = wait + service
    return (
        f"198.51.100.7 - - [{_date(start + time, '%d/%b/%Y:%H:%M:%S')} +0000] "
        f'"GET /shop/items?page=2 HTTP/1.1" {rest[2]} 12 "-" "Mozilla/5.0 (X11; Linux)" 80 {time:.3f} '
        f"[shop-web-80] [] {' '.join(_nginx_tries(time, *rest))} 5f0c1e7a9b3d4c2e"
    )


def _timed(start, wait, service, *rest):
    nodes, _, times, statuses = _nginx_tries(wait + service, *rest)
    end = start + wait + service
    return f'{ORIGIN + math.floor(end)}{_millis(end)} "GET / HTTP/1.1" {rest[2]} {nodes} {statuses} {times}'


def _haproxy(start, wait, service, node, refuser, status):
    total = round((wait + service) * 1000)
    return (
        f"Mar  1 00:00:00 lb haproxy[7]: 198.51.100.7:4000 "
        f"[{_date(start, '%d/%b/%Y:%H:%M:%S')}{_millis(start)}] "
        f"door shop/{address(node)} 0/0/0/{total}/{total} {status} 12 - - ---- "
        f'1/1/1/1/{0 if refuser is None else "+1"} 0/0 "GET / HTTP/1.1"'
    )


def iso(seconds):
    return _date(seconds, "%Y-%m-%dT%H:%M:%S") + _millis(seconds) + "Z"


def _envoy(start, wait, service, node, refuser, status):
    total = round((wait + service) * 1000)
    return (
        f'[{iso(start)}] "GET / HTTP/1.1" {status} - 0 12 {total} {total} "-" "curl" "a1" "shop" '
        f'"{address(node)}"'
    )


def _csv(start, wait, service, node, refuser, status):
    return f"{iso(start)},{address(node)},{(wait + service) * 1000:.1f},{status}"


def _jsonl(start, wait, service, node, refuser, status):
    time = wait + service
    fields = {"backend": address(node), "latency_ms": round(time * 1000, 1), "http": {"status": status}}
    return json.dumps({"ts": round(ORIGIN + start + time, 4), **fields})


TIMED_FORMAT = '$msec "$request" $status $upstream_addr $upstream_status $upstream_response_time'
WRITERS = {
    "ingress": _ingress,
    "timed": _timed,
    "haproxy": _haproxy,
    "envoy": _envoy,
    "csv": _csv,
    "jsonl": _jsonl,
}


def log_of(requests, form, shuffled=False):
    """Lines are written as requests end."""
    lines = [WRITERS[form](*request) for request in sorted(requests, key=lambda request: sum(request[:3]))]
    if shuffled:
        np.random.default_rng(0).shuffle(lines)
    return "\n".join(["timestamp,node,latency_ms,status"] * (form == "csv") + lines).encode() + b"\n"


def ask(operation, data=b"", *, files=None, **options):
    """`files` holds each side file's content, or its content and options."""
    side_files = {}
    for name, given in (files or {}).items():
        content, its_options = given if isinstance(given, tuple) else (given, {})
        content = content.encode() if isinstance(content, str) else content
        side_files[name] = SideFile(content, SIDE_FILES[name].options.parse(its_options))
    data = data.encode() if isinstance(data, str) else data
    chosen = OPERATIONS[operation]
    return chosen.run(data, chosen.options.parse(options), Context(side_files=side_files))


def hidden_case(number):
    """A pool, its log's format, whether that is shuffled, and weights that the log never saw."""
    random = np.random.default_rng([number, 15])
    count = int(random.integers(2, 6))
    size = (1, 2, 4, 8, 24)[number % 5]
    servers = tuple(int(each) for each in random.integers(size, 2 * size + 1, count))
    times = tuple(random.choice([0.03, 0.1, 0.4, 3.0]) * random.uniform(0.6, 1.6, count))
    burst = float(random.choice([1, 1, 1.4]))
    load = random.uniform(0.45, 0.6) + 0.06 * math.log(size) + 0.05 * (burst == 1)
    rule = ("random", "round_robin", "least_connections", "random", "round_robin", "two_choices", "random")[
        number % 7
    ]
    pool = Pool(servers, times, load, (), str(random.choice(list(SHAPES))), rule, burst)
    seen, unseen = (tuple(pool.speeds * random.uniform(0.85, 1.15, count)) for _ in range(2))
    pool = replace(pool, weights=seen, refused=random.choice([0, 0.01]), errors=random.choice([0, 0.02]))
    return pool, ("ingress", "timed", "haproxy", "envoy", "csv", "jsonl")[number % 6], number % 4 == 3, unseen


def format_option(form):
    return TIMED_FORMAT if form == "timed" else None


def fit(pool, form, count, *, seed=0, shuffled=False, **options):
    return ask(
        "fit", log_of(run(pool, count, seed), form, shuffled), log_format=format_option(form), **options
    )


def warned(answer, words):
    """Whether a warning has these words. `answer` is an operation's, or a list of warnings."""
    return any(words in warning for warning in (answer if isinstance(answer, list) else answer["warnings"]))


def error_at_new_weights(number, logged, true, form=None):
    """A hidden case's fit to `logged` requests, and its error against `true` requests at unseen weights."""
    pool, its_form, shuffled, unseen = hidden_case(number)
    answer = fit(pool, form or its_form, logged, seed=number, shuffled=shuffled)
    truth = response_times(run(replace(pool, weights=unseen), true, seed=1_000 + number))
    return answer, predicted(answer["system"], unseen) / truth.mean() - 1


def predicted(system, weights):
    """The product's mean for a fitted system at other weights."""
    by_name = {address(node): weight for node, weight in enumerate(weights)}
    nodes = [node | {"weight": by_name[node["name"]]} for node in system["nodes"]]
    return ask("simulate", json.dumps(system | {"nodes": nodes}), precision=0.02)["mean_response_time"]


def doubts(warnings):
    """The reasons given why a prediction may miss."""
    reasons = (
        "no waiting",
        "little waiting",
        "too coarse",
        "too few",
        "watch the load",
        "not reproduce",
        "slow each",
    )
    return [reason for reason in reasons if any(reason in warning for warning in warnings)]


def against_replay(path, servers, load, replays):
    """A trace through three equal nodes: its profile's periods, and the errors in the mean and in p99."""
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    moments = np.array([row[0] for row in rows], "datetime64[ns]")
    arrivals, work = (moments - moments[0]).astype(float) / 1e9, np.array([row[2] for row in rows], float)
    time = load * 3 * servers * arrivals[-1] / len(rows)
    pool = Pool((servers,) * 3, (time,) * 3, load, (1, 1, 1))
    runs = [run(pool, len(rows), seed, arrivals, work / work.mean()) for seed in range(replays)]
    replayed = np.concatenate([response_times(each) for each in runs])
    nodes = json.dumps({"nodes": [{"count": 3, "servers": servers, "service_time": time}]})
    system = ask("read", nodes, files={"requests": (path, {"work_column": "GeneratedTokens"})})["system"]
    report = ask("evaluate", json.dumps(system), percentiles="99")
    errors = (
        report["mean_response_time"] / replayed.mean(),
        report["percentiles"]["p99"] / np.quantile(replayed, 0.99),
    )
    return len(system.get("load_profile", ())), errors[0] - 1, errors[1] - 1
