"""One command for each operation, and `serve`."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

from app.cli import sweep_files
from app.cli.files import STANDARD, read_file, write_file
from app.cli.flags import flag_name, flags, pairs, parameter
from app.cli.terminal import notify, showing_progress
from app.cli.views import VIEWS, warnings_of
from app.operations import OPERATIONS, Answer, Context, Operation, as_document, read_incidents, render
from app.options.analysis import SweepOptions
from app.options.base import AMERICAN_SPELLINGS
from app.options.files import ReadOptions
from app.options.incidents import EstimateOptions
from app.problems import Internal, problem_document
from app.reading.incidents import Estimate
from solver.errors import ApportionError, Invalid
from solver.progress import Mapper

# The log's options, renamed where the system file has one of the same name.
LOG_PREFIX = "incidents_"
LOG_FIELDS = {
    LOG_PREFIX + name if name in ReadOptions.model_fields else name: field
    for name, field in EstimateOptions.model_fields.items()
}

command_line = typer.Typer(
    help="Optimal job shares for servers that differ in speed and sometimes fail.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"apportion {version('apportion')}")
        raise typer.Exit


@command_line.callback()
def _top_level(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@contextmanager
def _reporting_errors(*, as_json: bool = False) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # The reader has gone, as `head` does; Typer ends quietly.
    except Exception as failure:
        if os.environ.get("APPORTION_LOG_LEVEL") == "debug":
            raise
        if not isinstance(failure, ApportionError):
            failure = Internal(f"Unexpected {failure!r}. APPORTION_LOG_LEVEL=debug shows where.")
        if as_json:
            typer.echo(render(problem_document(failure)), nl=False)
        notify("Error", failure.detail, "red")
        raise typer.Exit(1) from None


@command_line.command()
def serve(
    host: Annotated[str | None, typer.Option(help="The address to listen on. Default: 127.0.0.1.")] = None,
    port: Annotated[str | None, typer.Option(help="The port; 0 picks a free one. Default: 8000.")] = None,
    workers: Annotated[str | None, typer.Option(help="Processes that solve. Default: one a core.")] = None,
) -> None:
    """Run the HTTP service and its web page. Every setting is also an APPORTION_* variable."""
    from pydantic import ValidationError

    import app.api
    from app.settings import Settings

    given: dict[str, Any] = {"host": host, "port": port, "workers": workers}
    with _reporting_errors():
        try:
            settings = Settings(**{name: value for name, value in given.items() if value is not None})
        except ValidationError as failure:
            error = failure.errors()[0]
            name = str(error["loc"][0])
            source = f"APPORTION_{name.upper()}" if given.get(name) is None else flag_name(name)
            raise Invalid(f"{source}: {error['msg']}.") from None
        app.api.serve(settings)


def _parameters(operation: Operation) -> Iterable[Parameter]:
    file = typer.Argument(metavar="FILE", help="The file to read; - for standard input.", show_default=False)
    yield parameter("file", str, file, Parameter.empty)
    yield from flags(operation.options.model_fields)
    if operation.options is SweepOptions:
        yield from sweep_files.PARAMETERS
    yield parameter("json", bool | None, typer.Option("--json", help="Print the HTTP answer instead."))
    if issubclass(operation.options, ReadOptions):
        about = "A log that gives its nodes' MTTF, MTTR and repair_cv. The options below describe it."
        option = typer.Option(metavar="FILE", help=about)
        yield parameter("incidents", str | None, option)
        yield from flags(LOG_FIELDS)


def _incidents(given: dict[str, Any]) -> Estimate | None:
    if "incidents" not in given:
        return None
    chosen = pairs(given, LOG_FIELDS)
    if given["incidents"] is None:
        if chosen:
            raise Invalid(
                f"{flag_name(chosen[0][0])} describes an incident log, so it needs --incidents FILE."
            )
        return None
    if given["incidents"] == given["file"] == STANDARD:
        raise Invalid("Standard input can hold the system or the incident log, but not both.")
    try:
        options = EstimateOptions.parse_pairs(
            (name.removeprefix(LOG_PREFIX), value) for name, value in chosen
        )
        return read_incidents(read_file(given["incidents"]), options)
    except ApportionError as refusal:
        raise type(refusal)(f"Incident log: {refusal.detail}", **refusal.facts) from None


def _mapper() -> Mapper:
    if address := os.environ.get("APPORTION_DASK_SCHEDULER"):
        from app.workers.executors import DaskExecutor

        return DaskExecutor(address)
    return map


def _show(operation: Operation, answer: Answer, given: dict[str, Any]) -> None:
    if given["json"] or not isinstance(answer, dict):
        write_file(STANDARD, render(answer).encode())
    elif given.get("csv") != STANDARD:
        typer.echo("\n\n".join(VIEWS[operation.name](answer)))
    if not (given["json"] and isinstance(answer, dict)):
        for warning in warnings_of(as_document(answer)):
            notify("Warning", warning, "yellow")


def _command(operation: Operation) -> Callable[..., None]:
    def run(**given: Any) -> None:
        with _reporting_errors(as_json=given["json"]):
            options = operation.options.parse_pairs(pairs(given, operation.options.model_fields))
            if isinstance(options, SweepOptions):
                sweep_files.check(given)
            data = read_file(given["file"])
            with showing_progress() as progress:
                answer = operation.run(data, options, Context(progress, _mapper(), _incidents(given)))
            if isinstance(options, SweepOptions):
                sweep_files.write(as_document(answer), given)
            _show(operation, answer, given)

    # Typer reads a command's parameters from its signature.
    parameters = list(_parameters(operation))
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


for name in (*OPERATIONS, *AMERICAN_SPELLINGS):
    operation = OPERATIONS[AMERICAN_SPELLINGS.get(name, name)]
    command_line.command(name, help=operation.summary, hidden=name != operation.name)(_command(operation))
