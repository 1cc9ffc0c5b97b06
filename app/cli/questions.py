"""The command of an operation: its flags, its files, and the printing of its answer."""

import os
import sys
from collections.abc import Iterator, Sequence
from inspect import Parameter, Signature
from typing import Any

import typer

from app.cli import metrics_fit, sweep_files
from app.cli.files import STANDARD, log_content, read_file, write_file
from app.cli.flags import flag_name, flags, pairs, parameter
from app.cli.garbage import collect_garbage_again
from app.cli.terminal import notify, print_blocks, reporting_errors, showing_progress
from app.cli.views import VIEWS, beside_configuration, warnings_of
from app.operations import OPERATIONS, Answer, Context, Operation, as_document
from app.operations.base import SideFile, encoded
from app.options.base import AMERICAN_SPELLINGS
from app.side_options import parse_options, side_fields, side_files
from solver.errors import Invalid
from solver.progress import Mapper

Given = dict[str, Any]

# Side files that can describe a system with no system file.
_GIVE_NODES = ("requests", "config")
_NOUNS = {"incidents": "an incident log", "requests": "a request log", "config": "a balancer's configuration"}


def command_for(name: str, arguments: Sequence[str] | None = None) -> Any:
    """The Click command of this name, or None if no operation has it.

    Typer builds a validator for each of some seventy flags, which takes nearly as long as a small question.
    So, given the `arguments`, the command has only the flags among them, unless help or a typo needs all.
    """
    if (operation := OPERATIONS.get(AMERICAN_SPELLINGS.get(name, name))) is None:
        return None

    parameters = list(_parameters(operation))
    untyped = dict.fromkeys(each.name for each in parameters)
    typed = {word.partition("=")[0] for word in arguments or () if word.startswith("-") and word != STANDARD}
    if arguments is not None and typed <= set(map(flag_name, untyped)):
        parameters = [each for each in parameters if each.name == "file" or flag_name(each.name) in typed]

    def run(**given: Any) -> None:
        collect_garbage_again()
        given = untyped | given
        with reporting_errors(as_json=given["json"], has_secrets=bool(given.get("config"))):
            _show(operation, _answer(operation, given), given)

    # Typer reads a command's parameters from its signature.
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    alone = typer.Typer(add_completion=False, rich_markup_mode=None)
    alone.command(name, help=operation.summary)(run)
    return typer.main.get_command(alone)


def _parameters(operation: Operation) -> Iterator[Parameter]:
    kinds = side_files(operation.options)
    others = [] if operation.reads_log else [flag_name(name) for name in _GIVE_NODES if name in kinds]
    about = "The file to read; - for standard input."
    if others := others + ["--prometheus"] * (operation.name == "fit"):
        about += f" It may be left out with {' or '.join(others)}."
    file = typer.Argument(metavar="FILE", help=about, show_default=False)
    yield parameter("file", str | None, file) if others else parameter("file", str, file, Parameter.empty)
    yield from flags(operation.options.model_fields)
    if operation.options in sweep_files.OPTIONS:
        yield from sweep_files.PARAMETERS
    if operation.name == "fit":
        yield from metrics_fit.PARAMETERS
    yield parameter("json", bool | None, typer.Option("--json", help="Print the HTTP answer instead."))
    for name, fields in side_fields(operation.options).items():
        option = typer.Option(metavar="FILE", help=f"{kinds[name].about} The options below describe it.")
        yield parameter(name, str | None, option)
        yield from flags(fields, hidden={f"{name}_{short}" for short in fields})


def _answer(operation: Operation, given: Given) -> Answer:
    if operation.name == "fit" and metrics_fit.is_asked(given):
        return metrics_fit.answer(given)
    listed = side_fields(operation.options)
    names = {kind: given[kind] for kind in listed if given[kind] is not None}
    if given["file"] is None and not names.keys() & _GIVE_NODES:
        raise typer.BadParameter("give a system file, or --requests or --config.", param_hint="FILE")
    typed = pairs(given, operation.options.model_fields)
    for kind, fields in listed.items():
        its_own = pairs(given, fields)
        if its_own and not names:
            what = _NOUNS.get(kind, "a side file")
            raise Invalid(f"{flag_name(its_own[0][0])} describes {what}, so it needs --{kind} FILE.")
        typed += its_own
    options, side_options = parse_options(operation.options, typed, names)
    inputs = [name for name in (given["file"], *names.values()) if name is not None]
    if inputs.count(STANDARD) > 1:
        raise Invalid("Standard input can hold one file or another, but not both.")
    if operation.options in sweep_files.OPTIONS:
        sweep_files.check(given, inputs)
    data = (
        b"" if given["file"] is None else (log_content if operation.reads_log else read_file)(given["file"])
    )
    files = {kind: SideFile(log_content(name), side_options[kind]) for kind, name in names.items()}
    with showing_progress() as progress:
        answer = operation.run(data, options, Context(progress, _mapper(), side_files=files))
    if operation.options in sweep_files.OPTIONS:
        sweep_files.write(as_document(answer), given)
    return answer


def _mapper() -> Mapper:
    if address := os.environ.get("APPORTION_DASK_SCHEDULER"):
        from app.workers.executors import DaskExecutor

        return DaskExecutor(address)
    return map


def _show(operation: Operation, answer: Answer, given: Given) -> None:
    """Each warning is printed once: in the JSON, in a configuration's comments, or on standard error."""
    if not isinstance(answer, dict):
        write_file(STANDARD, encoded(answer))
        if answer.summary:
            notify("Note", answer.summary, "green")
        warnings, configuration = answer.warnings, answer.text
    elif given["json"]:
        write_file(STANDARD, encoded(answer))
        return
    elif given.get("emit") in ("file", "diff"):
        # Standard output holds the file or the diff alone, so that it can be saved or piped to `patch`.
        write_file(STANDARD, answer["configuration"].encode(answer.get("encoding", "utf-8")))
        print_blocks(VIEWS[operation.name](answer | {"configuration": None}), err=True)
        warnings, configuration = warnings_of(answer), ""
    else:
        if operation.name == "fit":
            write_file(STANDARD, answer["yaml"].encode())
        elif given.get("csv") != STANDARD:
            print_blocks(VIEWS[operation.name](answer))
        warnings, configuration = warnings_of(answer), answer.get("configuration", "")
    unwritten = beside_configuration(warnings, configuration)
    for warning in unwritten:
        notify("Warning", warning, "yellow")
    if (written := len(warnings) - len(unwritten)) and not sys.stdout.isatty():
        notify("Note", f"Read the configuration's comments: they hold {written} of the warnings.", "yellow")
