"""The `tesela` command."""

import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from tesela_services import __version__
from tesela_services.contract.errors import BadInput, Problem

from . import (
    audit,
    backup,
    data,
    demo,
    deploy,
    find,
    image,
    inspect,
    integrity,
    inventory,
    join,
    portal,
    prune,
    query,
    report,
    rotate,
    site,
    template,
    token,
    upkeep,
)
from .output import complain

app = typer.Typer(
    help="Deploy and run a federation of hospital imaging archives. Start with `tesela demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_PANELS: dict[str, list[Callable[..., None]]] = {
    "Start": [demo.demo, inventory.init, inventory.validate, inventory.schema],
    "Deploy": [deploy.plan, deploy.up, deploy.down, deploy.destroy],
    "Join": [join.join, join.doctor, join.bundle, join.resume],
    "Look": [portal.portal, inspect.status, inspect.check, inspect.logs, audit.audit],
    "Keep running": [
        upkeep.watch,
        upkeep.rollback,
        backup.backup,
        backup.restore,
        integrity.reindex,
        integrity.scrub,
        prune.prune,
    ],
    "Use": [data.store, find.find, query.query, query.cypher, data.get, data.delete],
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
app.add_typer(site.app, name="site", rich_help_panel="Deploy")
app.add_typer(template.app, name="template", rich_help_panel="Use")
app.add_typer(upkeep.fault, name="fault", rich_help_panel="Keep running")
app.add_typer(rotate.keys, name="keys", rich_help_panel="Keep running")
app.add_typer(rotate.ca, name="ca", rich_help_panel="Keep running")
app.add_typer(token.app, name="token", rich_help_panel="Use")
app.add_typer(report.app, name="report", rich_help_panel="Use")
app.add_typer(image.app, name="image", rich_help_panel="Deploy")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tesela {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Has only the options that stand before a command."""


def main() -> None:
    try:
        app(prog_name="tesela")
    except Problem as problem:
        complain(problem.message, problem.remedy)
        sys.exit(2 if isinstance(problem, BadInput) else 1)
    except OSError as error:
        what = f"cannot use {os.fsdecode(error.filename)}" if error.filename else "cannot go on"
        complain(
            f"{what}: {str(error.strerror or error).lower()}",
            "check the path, its permissions and the free space; TESELA_HOME moves Tesela's state",
        )
        sys.exit(1)
