"""The flags of `fit --prometheus`, which the HTTP service does not have."""

from collections.abc import Mapping
from typing import Any

import typer

from app.cli.flags import flag_name, flags, pairs
from app.cli.terminal import showing_progress
from app.operations import Context, Document
from app.options.metrics import MetricsOptions, PrometheusOptions
from solver.errors import Invalid

PARAMETERS = list(flags(PrometheusOptions.model_fields))


def is_asked(given: Mapping[str, Any]) -> bool:
    """Whether `fit` is to read Prometheus. Refuses flags that belong to the other source."""
    typed = [name for name, value in given.items() if value and name != "json"]
    if "prometheus" not in typed:
        if stray := [name for name in typed if name in PrometheusOptions.model_fields]:
            raise Invalid(f"{flag_name(stray[0])} describes metrics, so it needs --prometheus URL.")
        if given["file"] is None:
            raise typer.BadParameter("give a request log, or --prometheus URL.", param_hint="FILE")
        return False
    if stray := [name for name in typed if name not in MetricsOptions.model_fields]:
        what = "A request log" if stray[0] == "file" else flag_name(stray[0])
        raise Invalid(f"{what} cannot be given with --prometheus.")
    return True


def answer(given: Mapping[str, Any]) -> Document:
    from app.operations.metrics import fit_metrics

    options = MetricsOptions.parse_pairs(pairs(given, MetricsOptions.model_fields))
    with showing_progress() as progress:
        return fit_metrics(options, Context(progress))
