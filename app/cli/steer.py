"""The `steer` command: its flags, its signals, and its table or JSON lines."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from inspect import Signature
from threading import Event, Thread
from typing import Any

import typer

from app.cli.figures import NONE, Units, number
from app.cli.files import read_file
from app.cli.flags import flags, pairs, parameter
from app.cli.garbage import collect_garbage_again
from app.cli.layout import Table, printable
from app.cli.terminal import notify, reporting_errors
from app.options.steer import SteerOptions
from app.reading import read_system
from app.steering.answer import SteeringDecision
from app.steering.running import Listener, run

_SECONDS = Units("s", "s")
_HEADINGS = ("Node", "State", "Service time", "In flight", "Done/s", "Errors/s", "Found", "Weight", "Target")
_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def steer_command(summary: str | None) -> Any:
    """The Click command."""
    fields = SteerOptions.model_fields
    about = "A system file that describes the nodes. Without one, they are learnt."
    parameters = [
        parameter("system", str | None, typer.Argument(metavar="[SYSTEM]", help=about, show_default=False)),
        *flags(fields),
        parameter("json", bool | None, typer.Option("--json", help="Print a JSON line for each decision.")),
    ]

    def steer(**given: Any) -> None:
        collect_garbage_again()
        with reporting_errors():
            options, system = SteerOptions.parse_pairs(pairs(given, fields)), None
            if given["system"] is not None:
                reading = read_system(read_file(given["system"]), needs_arrival_rate=False)
                system = reading.system
                for warning in reading.warnings:
                    notify("Warning", warning, "yellow")
            shows_table = sys.stdout.isatty() and not given["json"]
            if not (options.apply or shows_table):
                notify("Note", "This is a dry run. Add --apply to set the weights.", "yellow")
            with _table(options.apply) if shows_table else _lines() as listener:
                run(system, options, listener, _stopped_by_signals())

    # Typer reads a command's parameters from its signature.
    steer.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    steer.__annotations__ = {each.name: each.annotation for each in parameters}
    alone = typer.Typer(add_completion=False, rich_markup_mode=None)
    alone.command("steer", help=summary)(steer)
    return typer.main.get_command(alone)


def view(decision: SteeringDecision, *, applies: bool) -> str:
    rows = [
        (
            node.name,
            node.state,
            _SECONDS.time(node.service_time),
            *(
                NONE if each is None else f"{each:.1f}"
                for each in (node.in_flight, node.throughput, node.error_rate)
            ),
            number(node.found_weight),
            number(decision.weights[node.name] if decision.applied else node.weight),
            number(node.target_weight),
        )
        for node in decision.nodes
    ]
    verb = {
        "hold": "Holding",
        "set": "Set weights" if applies else "Would set weights",
        "restore": "Restored",
    }
    lines = [decision.pool + ("" if applies else ": a dry run. Add --apply to set the weights.")]
    lines.append(f"{verb[decision.action]}. {decision.reason}")
    if decision.mean_response_time is not None:
        mean, traffic = _SECONDS.time(decision.mean_response_time), _SECONDS.rate(decision.arrival_rate)
        lines.append(f"Analysis predicts a mean of {mean} at {traffic}.")
    return "\n".join(map(printable, lines)) + (f"\n\n{Table([_HEADINGS, *rows])}" if rows else "")


def _stopped_by_signals() -> Event:
    stop = Event()
    for each in _STOPPING:
        # Under nohup, a hang-up stays ignored.
        if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:
            # From another thread, because the interrupted one may hold the event's lock.
            signal.signal(each, lambda *_: Thread(target=stop.set).start())
    return stop


@contextmanager
def _lines() -> Iterator[Listener]:
    def write(decision: SteeringDecision) -> None:
        moment = datetime.now(UTC).isoformat(timespec="milliseconds")
        print(json.dumps({"time": moment, **decision.to_dict()}, allow_nan=False), flush=True)

    yield write


@contextmanager
def _table(applies: bool) -> Iterator[Listener]:
    from rich.live import Live
    from rich.text import Text

    with Live(Text("Watching the pool."), auto_refresh=False) as live:

        def draw(decision: SteeringDecision) -> None:
            for warning in decision.warnings:
                live.console.print(Text(f"Warning: {printable(warning)}", style="yellow"))
            live.update(Text(view(decision, applies=applies)), refresh=True)

        yield draw
