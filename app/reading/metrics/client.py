"""Queries to a Prometheus server, or to any that has its HTTP API. Times are Unix seconds.

Only the command line and the Python library may use this: the HTTP service connects to no address that a
request gives it.
"""

import math
import os
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlsplit

import numpy as np

from app.reading.text import quoted
from solver.arrays import Floats
from solver.errors import Invalid, Unreadable

TOKEN_VARIABLE = "APPORTION_PROMETHEUS_TOKEN"
# Prometheus refuses a range of more than 11,000 steps.
_MOST_STEPS = 10_000
_LONGEST_MESSAGE = 300


@dataclass(frozen=True)
class Series:
    labels: dict[str, str]
    values: Floats
    """One for each step that was asked for. NaN where there is no sample, or it is not finite."""


class Prometheus:
    """A connection, to be used in a `with` block. A bearer token comes from `TOKEN_VARIABLE`.

    Every query raises `Unreadable` if the server cannot be reached, is too slow, or refuses. No message holds
    the token, or the user name, password or query of the URL.

    Args:
        url: Such as http://localhost:9090, with the path that comes before /api/v1, if there is one.
        timeout: The seconds that connecting, or a silence in an answer, may take.

    Raises:
        Invalid: The URL or the token is malformed.
    """

    def __init__(self, url: str, timeout: float = 60.0) -> None:
        import httpx

        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not (token.isascii() and token.isprintable()):
            raise Invalid(f"{TOKEN_VARIABLE} must be one line of ASCII text.")
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            path = parts.path.rstrip("/").removesuffix("/api/v1")
            self._client = httpx.Client(
                base_url=f"{parts.scheme}://{parts.netloc}{path}/api/v1/",
                headers={"Authorization": f"Bearer {token}"} if token else None,
                params=httpx.QueryParams(parts.query),
                timeout=timeout,
            )
        except (ValueError, httpx.InvalidURL):
            raise Invalid(
                "prometheus must be a URL such as http://localhost:9090.", field="prometheus"
            ) from None
        self.address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{path}"
        """The URL without its secrets."""
        self.warnings: list[str] = []
        """Those that the server has sent with its answers, each once."""
        self._timeout = timeout
        self._secrets = [secret for secret in (token, parts.password) if secret]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    def query(self, expression: str, at: float | None = None) -> list[Series]:
        """Each series with its one value at that time; by default, now."""
        form = {"query": expression} | ({} if at is None else {"time": f"{at:.3f}"})
        return [Series(labels, samples[:, 1]) for labels, samples in self._results("query", form)]

    def query_range(self, expression: str, start: float, step: float, count: int) -> list[Series]:
        """Each series at `count` times, `step` apart from `start`. A long range takes several requests."""
        found: dict[frozenset[tuple[str, str]], Series] = {}
        for first in range(0, count, _MOST_STEPS):
            last = min(first + _MOST_STEPS, count) - 1
            times = {"start": start + first * step, "end": start + last * step, "step": step}
            form = {"query": expression} | {name: f"{time:.3f}" for name, time in times.items()}
            for labels, samples in self._results("query_range", form):
                series = found.setdefault(frozenset(labels.items()), Series(labels, np.full(count, math.nan)))
                # Caching proxies move a range onto multiples of its step.
                places = np.round((samples[:, 0] - start) / step)
                inside = (places >= 0) & (places < count)
                series.values[places[inside].astype(int)] = samples[inside, 1]
        return list(found.values())

    def _results(self, route: str, form: dict[str, str]) -> list[tuple[dict[str, str], Floats]]:
        """Each series' labels, and its samples as rows of time and value."""
        answer = self._answer(route, form)
        try:
            results = []
            for each in answer["data"]["result"]:
                pairs = each["values"] if "values" in each else [each["value"]]
                samples = np.array(pairs, dtype=float).reshape(-1, 2)
                samples[~np.isfinite(samples)] = math.nan
                results.append(({str(name): str(text) for name, text in each["metric"].items()}, samples))
            remarks = [f"Prometheus warns: {self._shown(remark)}" for remark in answer.get("warnings") or []]
        except (AttributeError, KeyError, TypeError, ValueError):
            raise Unreadable(f"{self.address} sent an answer that is not in Prometheus's format.") from None
        self.warnings = list(dict.fromkeys(self.warnings + remarks))
        return results

    def _answer(self, route: str, form: dict[str, str]) -> dict[str, Any]:
        import httpx

        try:
            response = self._client.post(route, data=form)
        except httpx.TimeoutException:
            raise Unreadable(
                f"Prometheus at {self.address} did not answer within {self._timeout:g} s."
            ) from None
        except httpx.HTTPError as failure:
            raise Unreadable(
                f"Prometheus at {self.address} cannot be reached: {self._shown(failure)}"
            ) from None
        status = response.status_code
        if status in (401, 403):
            raise Unreadable(
                f"Prometheus at {self.address} refused access (status {status}). It may need a valid bearer "
                f"token in {TOKEN_VARIABLE}."
            )
        if response.is_redirect:
            raise Unreadable(
                f"{self.address} redirects (status {status}), perhaps to HTTPS or to a login page. Give the "
                "final address of Prometheus."
            )
        try:
            answer = response.json()
        except ValueError:
            answer = None
        if not isinstance(answer, dict) or answer.get("status") not in ("success", "error"):
            raise Unreadable(f"{self.address} did not answer as Prometheus does (status {status}).")
        if answer["status"] == "error":
            raise Unreadable(
                f"Prometheus refused the query {quoted(form['query'])} (status {status}): "
                f"{self._shown(answer.get('error'))}"
            )
        return answer

    def _shown(self, message: object) -> str:
        """Another program's words, made safe to print."""
        text = str(message)
        for secret in self._secrets:
            text = text.replace(secret, "[hidden]")
        return "".join(sign if sign.isprintable() else " " for sign in text[:_LONGEST_MESSAGE])
