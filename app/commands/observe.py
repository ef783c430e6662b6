from pathlib import Path
from typing import Annotated

import typer

from fermsense.commands.shell import Json, RunArgument, SensorArgument, job


def command(
    sensor: SensorArgument,
    run: RunArgument,
    output: Annotated[Path | None, typer.Option("-o", "--output", help="Write the estimates as CSV.")] = None,
    as_json: Json = False,
) -> None:
    """Replay a soft sensor over a run."""
    with job(as_json) as outcome:
        from fermsense.observers import observe

        outcome.result = estimates = observe(sensor, run)
        outcome.succeeded = estimates.completed
        if output:
            estimates.save(output)
