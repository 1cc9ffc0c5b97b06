"""The list of commands. Each is loaded only when it is run, so that `--help` needs no numerical library."""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from app.cli.garbage import collect_garbage_again
from app.cli.terminal import reporting_errors

# One for each of `app.operations.OPERATIONS`.
SUMMARIES = {
    "recommend": "Choose the balancer's rule and its weights.",
    "optimise": "Find the best share of the jobs for each node.",
    "evaluate": "Report how a system behaves at its given weights.",
    "simulate": "Simulate a system at its given weights.",
    "sweep": "Report on a system as one of its figures varies.",
    "headroom": "Find the highest arrival rate that meets a target.",
    "cheapest": "Find the cheapest fleet and weights that meet a target.",
    "export": "Write the best weights as a balancer's configuration.",
    "fit": "Write a system file from a request log.",
    "estimate": "Estimate each node's MTTF and MTTR from an incident log.",
    "read": "Check a system file and print the clean system.",
    "queue": "Solve one modulated, priority or multiprocessor queue.",
}

# It connects to other programs, so it is no operation and has no HTTP route.
_STEER_SUMMARY = "Keep a running balancer's weights in step with its nodes."


class _LazyGroup(TyperGroup):
    """Holds an empty command for each summary, which is enough to list it or to suggest it for a typo."""

    is_listing = False
    arguments: list[str] | None = None

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        self.arguments = args[1:]
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        self.is_listing = True
        try:
            super().format_commands(ctx, formatter)
        finally:
            self.is_listing = False

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if self.is_listing or cmd_name == "serve":
            return super().get_command(ctx, cmd_name)
        if cmd_name == "steer":
            from app.cli.steer import steer_command

            return steer_command(_STEER_SUMMARY)
        from app.cli.questions import command_for

        return command_for(cmd_name, self.arguments)


command_line = typer.Typer(
    cls=_LazyGroup,
    help="Optimal job shares for servers that differ in speed and sometimes fail.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for name, summary in SUMMARIES.items():
    command_line.command(name, help=summary)(lambda: None)
command_line.command("steer", help=_STEER_SUMMARY)(lambda: None)
command_line.command("optimize", hidden=True)(lambda: None)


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
    from solver.errors import Invalid

    given: dict[str, Any] = {"host": host, "port": port, "workers": workers}
    collect_garbage_again()
    with reporting_errors():
        try:
            settings = Settings(**{name: value for name, value in given.items() if value is not None})
        except ValidationError as failure:
            error = failure.errors()[0]
            name = str(error["loc"][0])
            source = f"APPORTION_{name.upper()}" if given.get(name) is None else f"--{name}"
            raise Invalid(f"{source}: {error['msg']}.") from None
        app.api.serve(settings)
