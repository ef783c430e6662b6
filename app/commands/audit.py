from typing import Annotated

import typer

from fermsense.commands.shell import Json, ModelArgument, job, names


def command(
    model: ModelArgument,
    measure: Annotated[list[str] | None, typer.Option(help="Sensors; by default the declared outputs.")] = None,
    unknown: Annotated[list[str] | None, typer.Option(help="Parameters that are not known, or 'all'.")] = None,
    as_json: Json = False,
) -> None:
    """Tell what a set of sensors can and cannot observe."""
    with job(as_json) as outcome:
        from fermsense.identifiability import audit

        outcome.result = audit(model, names(measure) or None, "all" if unknown == ["all"] else names(unknown))
