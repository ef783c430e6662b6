from pathlib import Path
from typing import Annotated

import typer

from fermsense.commands.shell import Json, RunArgument, job


def command(
    run: RunArgument,
    output: Annotated[Path | None, typer.Option("-o", "--output", help="Write it as one clean CSV table.")] = None,
    as_json: Json = False,
) -> None:
    """Show what is understood of a table or a run file."""
    with job(as_json) as outcome:
        from fermsense.measurements import read_run

        outcome.result = understood = read_run(run)
        if output:
            understood.save(output)
