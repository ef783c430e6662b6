from pathlib import Path
from typing import Annotated

import typer

from fermsense.commands.shell import Json, ModelArgument, RunArguments, Values, assignments, job, names


def command(
    model: ModelArgument,
    runs: RunArguments,
    estimate: Annotated[list[str], typer.Option(help="Parameters and initial values, as in k1,X.initial.")],
    method: Annotated[str, typer.Option(help="collocation or shooting.")] = "collocation",
    solver: Annotated[str | None, typer.Option(help="cyipopt (default if installed), casadi or pyomo.")] = None,
    values: Values = None,
    output: Annotated[Path | None, typer.Option("-o", "--output", help="Write the fitted model file.")] = None,
    as_json: Json = False,
) -> None:
    """Estimate parameters from runs, with 95% intervals."""
    with job(as_json) as outcome:
        from fermsense.core.files import refuse_overwriting
        from fermsense.estimation import Problem, fit
        from fermsense.models import load_model

        problem = Problem(load_model(model).with_values(assignments(values)), runs, names(estimate))
        if output:
            refuse_overwriting(output, problem.sources)
        outcome.result = result = fit(problem, method=method, solver=solver)
        outcome.succeeded = result.converged
        if output and result.converged:
            result.save(output)
