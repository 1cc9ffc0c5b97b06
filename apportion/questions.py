"""The questions.

`system` is a `System` or anything that `read` takes, and `read`'s options apply to it. Times and rates among
the options are numbers in the system's `time_unit`, or text with a unit; a time may be a timedelta. The
option `progress` is a function that is called with a `Progress` as the work goes on.

Every refusal is an `ApportionError`, whose `facts` may have the `field` at fault and the reader's `warnings`.
"""

from dataclasses import replace
from datetime import timedelta
from typing import Any

from app.options.files import ReadOptions
from app.reading.schema import SystemDocument
from apportion.answers import Estimate, Export, Fit, Headroom, NoHeadroom, Recommendation, Report, Sweep
from apportion.asking import ask, ask_for_document
from apportion.inputs import File, ReadSystem, SystemLike
from solver.report import as_json

Quantity = float | str | timedelta


def read(source: "SystemLike | None" = None, **options: Any) -> ReadSystem:
    """A system, checked and with its units resolved.

    Args:
        source: The path or the content of a JSON, YAML or CSV file or a workbook; a dict with the file's
            fields; or a DataFrame or a list with a row for each node. NaN is a missing value. It may be left
            out if the options describe the system.
        **options: `time_unit`, `encoding` and `sheet` say how to read it. `arrival_rate`, `dispatch` and any
            other field of a system replace the source's. `incidents`, `requests` and `config` are side files,
            given as `source` is, and their own options (such as `since`) stand beside them. `incidents`
            may also be an `Estimate`.

    Returns:
        A `System` whose `warnings` say what was ignored or interpreted. Every answer about it repeats them.

    Raises:
        Unreadable: The file is absent, or in no known format.
        Invalid: It describes no system, or an option is unknown or wrong.
        TooLarge: A stated limit is exceeded.
    """
    file_only = SystemDocument.model_fields.keys() - ReadOptions.model_fields.keys()
    fields = {name: value for name, value in options.items() if name in file_only and value is not None}
    options = {name: value for name, value in options.items() if name not in file_only}
    if source is None and fields.keys() & {"nodes", "stages"}:
        source, fields = fields, {}
    answer = ask_for_document("read", source, options)
    if fields:
        document = answer.get("written") or answer["system"]
        if "routing_table" in fields and not options.get("strategy"):
            fields["strategy"] = "table"
        again = ask_for_document("read", document | fields, {})
        answer |= {"system": again["system"]}
    return ReadSystem.of(answer)


def evaluate(system: "SystemLike | None" = None, **options: Any) -> Report:
    """How a system behaves at its given weights, or at equal ones if it has none.

    Args:
        system: A `System`, or anything that `read` takes.
        **options: Those of `/v1/evaluate`, such as `percentiles=[50, 99]`, `method` and `verify`.

    Raises:
        Unstable: The weights overload a node.
        Unsupported: The chosen `method` cannot model the system.
        ApportionError: As from `read`.
    """
    return Report.from_dict(ask_for_document("evaluate", system, options))


def optimise(system: "SystemLike | None" = None, **options: Any) -> Report:
    """The best weights, their report, and their gain over equal, capacity and current ones.

    Args:
        system: A `System`, or anything that `read` takes.
        **options: Those of `evaluate`; `objective` (mean, loss, p99, ...); and the limits `max_loss`,
            `max_load`, `survive` and `min_share`.

    Raises:
        Unstable: No weights can carry the traffic.
        Infeasible: No weights meet the limits; the fact `nearest` is a value that can be met.
        ApportionError: As from `evaluate`.
    """
    return Report.from_dict(ask_for_document("optimise", system, options))


def recommend(system: "SystemLike | None" = None, **options: Any) -> Recommendation:
    """The best rule and weights for the user's balancer, beside the alternatives that it allows.

    Args:
        system: A `System`, or anything that `read` takes.
        **options: Those of `export`, where `format` or `emit` adds `configuration`; `surge`, the rise in
            traffic to stay safe in; and `slow_node`, the share of its speed to which any one node may fall.

    Raises:
        ApportionError: As from `export`.
    """
    return Recommendation.from_dict(ask_for_document("recommend", system, options))


def simulate(system: "SystemLike | None" = None, **options: Any) -> Report:
    """As `evaluate`, by simulation, with 95% intervals.

    Args:
        system: A `System`, or anything that `read` takes.
        **options: Those of `/v1/simulate`: `seed`, `precision`, `percentiles` and `max_jobs`.

    Raises:
        Unstable: The weights overload a node.
        ApportionError: As from `read`.
    """
    return Report.from_dict(ask_for_document("simulate", system, options))


def sweep(system: "SystemLike | None" = None, *, start: Quantity, stop: Quantity, **options: Any) -> Sweep:
    """Reports on a system as one of its figures varies. A point that is overloaded is marked, not raised.

    Args:
        system: A `System`, or anything that `read` takes.
        start: The first value, such as "50/s".
        stop: The last value.
        **options: Those of `/v1/sweep`, such as `vary` (arrival_rate by default, or as in "web.mttr"),
            `points`, `log` and `optimise`.

    Raises:
        ApportionError: As from `read`.
    """
    return Sweep.from_dict(ask_for_document("sweep", system, options | {"start": start, "stop": stop}))


def headroom(
    system: "SystemLike | None" = None, *, target: Quantity, **options: Any
) -> Headroom | NoHeadroom:
    """The highest arrival rate at which the best weights meet a target.

    Args:
        system: A `System`, or anything that `read` takes. It needs no arrival rate.
        target: The most that the `objective` may be, such as "200ms".
        **options: Those of `/v1/headroom`, such as `objective` and the limits of `optimise`.

    Raises:
        ApportionError: As from `optimise`.
    """
    answer = ask_for_document("headroom", system, options | {"target": target})
    return NoHeadroom.from_dict(answer) if answer["arrival_rate"] is None else Headroom.from_dict(answer)


def export(system: "SystemLike | None" = None, *, format: str | None = None, **options: Any) -> Export:
    """The best weights as a balancer's configuration, or as an edit of your own.

    Args:
        system: A `System`, or anything that `read` takes.
        format: nginx, haproxy, envoy, traefik, gateway, route53 or litellm; by default that of `config`.
        **options: Those of `optimise`; `name`, `health_path`, `retry_posts` and `balancer_version`; and with
            `config`, `emit` (block, file or diff), `failover` and `tokens`.

    Raises:
        Unsupported: That balancer cannot do what the system says, or no edit of the file is safe.
        ApportionError: As from `optimise`.
    """
    answer, earlier = ask("export", system, options | {"format": format})
    assert not isinstance(answer, dict)
    report = answer.report and Report.from_dict(as_json(answer.report))
    return replace(Export(**vars(answer)), report=report, warnings=[*earlier, *answer.warnings])


def estimate(log: File, **options: Any) -> Estimate:
    """Each node's MTTF, MTTR and repair_cv, from an incident log.

    Args:
        log: A path, the file's content, or a DataFrame.
        **options: Those of `/v1/estimate`, such as `since`, `until` and `where`.

    Raises:
        ApportionError: As from `read`.
    """
    return Estimate.from_dict(ask_for_document("estimate", log, options))


def fit(log: "File | None" = None, **options: Any) -> Fit:
    """A system from a request log, and a check of it against that log.

    Args:
        log: A path, the file's content, or a DataFrame.
        **options: Those of `/v1/fit`, such as `log_format` and `work_column`, and the side files `config`
            and `incidents`. In place of `log`, `prometheus` is a URL whose metrics are fitted, with
            `metrics`, `match`, `node_label`, `since`, `until`, `servers`, `dispatch` and `balancer`.

    Raises:
        ApportionError: As from `read`.
    """
    return Fit.from_dict(ask_for_document("fit", log, options))
