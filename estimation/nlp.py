"""`Nlp`: a nonlinear program as CasADi functions, which is all that IPOPT needs to know."""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from fermsense.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Nlp:
    """Minimise objective(w) with lower <= w <= upper and constraint_lower <= constraints(w) <= constraint_upper.

    `hessian(w, objective_factor, multipliers)` is the upper triangle of the Lagrangian's Hessian.
    """

    objective: ca.Function
    gradient: ca.Function
    constraints: ca.Function
    jacobian: ca.Function
    hessian: ca.Function
    guess: Array
    lower: Array
    upper: Array
    constraint_lower: Array
    constraint_upper: Array

    def for_nlpsol(self) -> tuple[dict[str, ca.MX], dict[str, Any]]:
        """The problem for `casadi.nlpsol`, and the arguments with which to call that solver."""
        w = ca.MX.sym("w", len(self.guess))
        bounds = {"lbx": self.lower, "ubx": self.upper, "lbg": self.constraint_lower, "ubg": self.constraint_upper}
        return {"x": w, "f": self.objective(w), "g": self.constraints(w)}, {"x0": self.guess, **bounds}


def differentiate(w: Any, objective: Any, constraints: Any) -> dict[str, ca.Function]:
    """The five functions of an `Nlp`, by differentiating whole expressions (SX or MX)."""
    factor, multipliers = type(w).sym("factor"), type(w).sym("multipliers", constraints.numel())
    hessian, _ = ca.hessian(factor * objective + ca.dot(multipliers, constraints), w)
    return {
        "objective": ca.Function("objective", [w], [ca.densify(objective)]),
        "gradient": ca.Function("gradient", [w], [ca.densify(ca.gradient(objective, w))]),
        "constraints": ca.Function("constraints", [w], [ca.densify(constraints)]),
        "jacobian": ca.Function("jacobian", [w], [ca.jacobian(constraints, w)]),
        "hessian": ca.Function("hessian", [w, factor, multipliers], [ca.triu(hessian)]),
    }
