"""`audit`: the rank of a sensor set, and what it leaves unobservable."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy.linalg import null_space

from fermsense.core.errors import InputError, listing, require_names
from fermsense.core.results import Result
from fermsense.models import ModelLike, load_model


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Result):
    measure: tuple[str, ...]
    unknowns: tuple[str, ...]
    rank: int
    unobservable: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.unknowns)

    @property
    def status(self) -> str:
        verdict = f"cannot observe {listing(self.unobservable)}" if self.unobservable else "observes everything"
        return f"Rank {self.rank} of {self.size}: measuring {listing(self.measure)} {verdict}."

    def summary(self) -> pd.DataFrame:
        observable = {name: name not in self.unobservable for name in self.unknowns}
        return pd.DataFrame({"observable": observable}).rename_axis("unknown")

    def to_dict(self) -> dict[str, Any]:
        return {"rank": self.rank, "size": self.size, "unobservable": self.unobservable, "measure": self.measure}


def audit(model: ModelLike, measure: Sequence[str] | None = None, unknown: Sequence[str] | str = ()) -> Audit:
    """The rank of the outputs' Lie derivatives at a generic point, by the states and `unknown` parameters."""
    model = load_model(model)
    measure = list(measure or model.declared_outputs)
    if not measure:
        raise InputError(f"{model.label}: declares no [outputs]; name the sensors to measure")
    unknown = list(model.parameters if unknown == "all" else unknown)
    require_names("output", measure, model.measurable)
    require_names("parameter", unknown, model.parameters)
    symbols = model.symbols()
    scope, names = model.scope(*symbols), [*model.states, *unknown]
    variables, derivatives = ca.vertcat(*(scope[name] for name in names)), [model.function(measure)(*symbols)]
    for _ in names[1:]:
        derivatives.append(ca.jtimes(derivatives[-1], symbols.x, model.rhs(*symbols)))
    scaled = ca.jacobian(ca.vertcat(*derivatives), variables) @ ca.diag(variables)
    random = np.random.default_rng(0)
    point = [np.where(v, v, 1) * random.uniform(0.5, 1.5, len(v)) for v in (model.x0, model.u0, model.p0)]
    matrix = ca.Function("observability", [*symbols], [scaled])(*point, 1).full()
    hidden = null_space(matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300), 1e-11)
    unobservable = tuple(name for name, row in zip(names, hidden, strict=True) if np.linalg.norm(row) > 1e-6)
    return Audit(tuple(measure), tuple(names), len(names) - hidden.shape[1], unobservable)
