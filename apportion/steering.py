"""Steering a running balancer from Python."""

import os
import shlex
from collections.abc import Callable
from threading import Event
from typing import Any

from app.options.steer import SteerOptions
from app.reading import read_system
from app.steering.answer import SteeringDecision
from apportion.inputs import SystemLike, option_pairs, system_content


def steer(
    system: "SystemLike | None" = None,
    *,
    on_decision: Callable[[SteeringDecision], object] | None = None,
    stop: Event | None = None,
    **options: Any,
) -> SteeringDecision | None:
    """Keep a running balancer's weights in step with its nodes' speeds, as `apportion steer` does.

    It blocks until `duration` is over, `stop` is set, or an exception such as KeyboardInterrupt ends it. In
    every case it puts back the weights that it found. Without `apply=True` it changes nothing.

    Args:
        system: Describes the nodes. Without it they are learnt.
        on_decision: Called with each decision.
        stop: Set it, from any thread, to end the run.
        **options: The command's flags, as in `haproxy="/run/haproxy/admin.sock", name="web"`.

    Returns:
        The last decision; None if there was none.

    Raises:
        ApportionError: The pool cannot be read or steered, another controller has it, or the weights that
            were found could not be put back.
    """
    from app.steering.running import run

    parsed = SteerOptions.parse_pairs(option_pairs({name: _as_text(each) for name, each in options.items()}))
    described = (
        None if system is None else read_system(system_content(system), needs_arrival_rate=False).system
    )
    last: SteeringDecision | None = None

    def listen(decision: SteeringDecision) -> None:
        nonlocal last
        last = decision
        if on_decision is not None:
            on_decision(decision)

    run(described, parsed, listen, stop or Event())
    return last


def _as_text(value: Any) -> Any:
    """A path as its text, and a command's words as one line."""
    if isinstance(value, list | tuple):
        return shlex.join(map(str, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
