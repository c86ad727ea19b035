"""A test federation with synthetic patients."""

import asyncio
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from tesela_services.contract.messages import MAX_SITES

from ..deploy.lifecycle import bring_up
from ..federation.federation import with_client
from ..operations.demo import populate, write_inventory, write_query
from ..operations.status import current_status
from ..operations.tokens import sign_in_link
from ..spec.targets import DEFAULT_TARGET
from ..state.home import Home
from .deploy import show_addresses, vo_option
from .options import VO_VARIABLE, Json, Yes, exit_if
from .output import echo, print_json, table
from .progress import ConsoleProgress


def demo(
    sites: Annotated[int, typer.Option(min=1, max=MAX_SITES, help="How many hospitals.")] = 3,
    target: Annotated[str, typer.Option(help="Where they run.")] = DEFAULT_TARGET,
    vo: Annotated[
        str, typer.Option("--vo", metavar="NAME", envvar=VO_VARIABLE, help="What to call it.")
    ] = "demo",
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Bring up a test federation with synthetic patients, check it, and leave it running."""
    home = Home.of(vo)
    spec, file = write_inventory(home, sites, target)
    with ConsoleProgress(yes=yes, quiet=as_json) as progress:
        result = bring_up(home, spec, progress, file)
    exit_if(failed=not result.ok)
    studies, query = with_client(home, populate), write_query(home)
    if as_json:
        print_json(asyncio.run(current_status(home)))
        return
    show_addresses(home, result)
    echo(f"Inventory: {file}\n")
    echo(f"The sites hold {studies} synthetic studies, each with a report. See them in the portal:")
    echo(f"  {with_client(home, sign_in_link)}\n", "bold")
    tesela, option = _program(), vo_option(home)
    hints = {
        f"portal{option}": "sign in again; that link works once",
        f"find{option}": "studies at every site",
        f"status{option}": "what runs",
        f"token{option}": "a bearer token for a DICOMweb client",
        f"down{option}": "stop, and keep the data",
        f"destroy{option} --yes": "stop, and remove everything",
    }
    table(("", ""), ((f"  {tesela} {command}", hint) for command, hint in hints.items()))
    echo("\nWhich patients, in any hospital, have a mass over 20 mm in the right breast?")
    echo(f"  {tesela} query{option} {shlex.quote(str(query))}")


def _program() -> str:
    """How to call this command again, also from a virtual environment that is not active."""
    called, on_path = Path(sys.argv[0]), shutil.which("tesela")
    if called.name != "tesela":
        return f"{sys.executable} -m tesela"
    return "tesela" if on_path and called.samefile(on_path) else sys.argv[0]
