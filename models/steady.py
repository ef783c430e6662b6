"""Steady states, stable or not."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from fermsense.core.arrays import Array, flat
from fermsense.core.errors import JobError
from fermsense.models.integration import Integrator, state_scales
from fermsense.models.model import Model
from fermsense.models.scenario import bind

_SETTLING_TIMES = (10.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e5, 1e6)


@dataclass
class SteadyStateSolver:
    """Finds roots of one model's rates for any inputs and parameters."""

    model: Model
    jacobian: ca.Function = field(init=False)

    def __post_init__(self) -> None:
        symbols = self.model.symbols()
        self.jacobian = ca.Function("jacobian", [*symbols], [ca.jacobian(self.model.rhs(*symbols), symbols.x)])

    def newton(self, guess: Array, u: Array, p: Array) -> Array | None:
        """The root near `guess`, or None if damped Newton steps do not reach one."""
        x = guess
        scales = np.maximum(np.abs(guess), state_scales(self.model))
        for _ in range(40):
            matrix = self.jacobian(x, u, p, 0).full()

            def correction(at: Array, matrix: Array = matrix) -> Array:
                return -np.linalg.solve(matrix, flat(self.model.rhs(at, u, p, 0)))

            try:
                step = correction(x)
            except np.linalg.LinAlgError:
                return None
            size = np.linalg.norm(step / scales)
            if size < 1e-10:
                return x + step
            shares = (s for s in 0.5 ** np.arange(10) if np.linalg.norm(correction(x + s * step) / scales) < size)
            if (share := next(shares, None)) is None:
                return None
            x = x + share * step
        return None

    def settle(self, model: Model) -> Array:
        """The steady state that `model`, which may carry other values, settles on or oscillates around.

        Newton starts from a time average, since from far away it readily finds wash-out instead.
        """
        scenario = bind(model)
        scenario.check_start()
        x = model.x0
        for duration in _SETTLING_TIMES:
            tail = Integrator(scenario, np.linspace(duration / 2, duration, 200), 1e-6)(x, model.p0)
            x, root = tail[:, -1], self.newton(tail.mean(axis=1), model.u0, model.p0)
            reach = np.ptp(tail, axis=1) + 0.05 * np.abs(tail).max(axis=1) + 1e-6 * state_scales(model)
            if root is not None and np.mean(np.abs(root - tail.mean(axis=1)) <= reach) > 0.9:
                return root
        raise JobError(
            f"{model.label}: no isolated steady state was found from the initial values; a batch or fed-batch "
            "has none, and a conserved total leaves it undetermined"
        )
