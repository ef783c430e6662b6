"""Accurate stiff integration of a scenario, with a diagnosis when it fails."""

import contextlib
import io
import warnings

import casadi as ca
import numpy as np
from scipy.integrate import BDF

from fermsense.core.arrays import Array, flat
from fermsense.core.errors import JobError
from fermsense.models.model import Model
from fermsense.models.scenario import Scenario

_MOST_STEPS = 100_000
_ABSOLUTE_SHARE = 1e-2  # of the relative tolerance, so that states far below their scale stay accurate


def state_scales(model: Model) -> Array:
    """A magnitude for each state before any trajectory is known."""
    start = np.abs(model.x0)
    fallback = np.min(start[start > 0], initial=1.0)
    return np.array([state.scale or abs(state.value) or fallback for state in model.states.values()])


def just_inside(start: Array, end: Array) -> tuple[Array, Array]:
    """Intervals shrunk by a hair, so that a formula which switches at their ends takes the inner branch."""
    hair = np.minimum(1e-10 * end, (end - start) / 2)
    return start + hair, end - hair


class Integrator:
    """CVODES from time 0 to fixed output times, set up once for many initial states and parameters.

    `function(x0, p)` is the same map as a differentiable CasADi function.
    """

    def __init__(self, scenario: Scenario, times: Array, tolerance: float = 1e-9) -> None:
        model = scenario.model
        self._scenario, self._tolerance = scenario, tolerance
        breaks = scenario.breaks(float(np.max(times)))
        grid, where = np.unique(np.concatenate([times, [0.0], breaks]), return_inverse=True)
        # CVODES refuses two stops that differ only by rounding.
        distinct = np.concatenate([[True], np.diff(grid) > 1e-12 * grid[-1]])
        self._grid, self._columns = grid[distinct], (np.cumsum(distinct) - 1)[where[: len(times)]]
        middles = (self._grid[1:] + self._grid[:-1]) / 2
        self._inputs = scenario.inputs_at(middles)
        self._pieces = np.searchsorted(breaks, middles)
        edges = np.concatenate([[0.0], breaks, self._grid[-1:]])
        self._windows = np.array(just_inside(edges[self._pieces], edges[self._pieces + 1]))
        self.function = self._cvodes(model)

    def _cvodes(self, model: Model) -> ca.Function:
        x0, parameters = ca.MX.sym("x0", len(model.states)), ca.MX.sym("p", len(model.parameters))
        states = x0
        if len(self._grid) > 1:
            scales = ca.DM(state_scales(model))
            x, u, p, t = model.symbols()
            # CVODES restarts where a control changes, so passing each piece's window stops it at every break.
            window = ca.SX.sym("window", 2)
            rates = model.rhs(x * scales, u, p, ca.fmin(ca.fmax(t, window[0]), window[1]))
            dae = {"x": x, "u": ca.vertcat(u, window), "p": p, "t": t, "ode": rates / scales}
            options = {
                "reltol": self._tolerance,
                "abstol": self._tolerance * _ABSOLUTE_SHARE,
                "max_num_steps": _MOST_STEPS,
                "linear_solver": "csparse",
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            cvodes = ca.integrator("cvodes", "cvodes", dae, 0.0, self._grid[1:], options)
            later = cvodes(x0=x0 / scales, p=parameters, u=np.vstack([self._inputs, self._windows]))["xf"]
            states = ca.horzcat(x0, ca.diag(scales) @ later)
        return ca.Function("trajectory", [x0, parameters], [states[:, self._columns.tolist()]])

    def attempt(self, x0: Array, p: Array) -> Array | None:
        """The states, one column a time, or None at once if the integration fails."""
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints its arguments on failure
                states = self.function(x0, p).full()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return None
        return states if np.isfinite(states).all() else None

    def __call__(self, x0: Array, p: Array) -> Array:
        """Like `attempt`, but a failure is retried with care and then explained."""
        states = self.attempt(x0, p)
        return self._step_by_step(x0, p) if states is None else states

    def _step_by_step(self, x0: Array, p: Array) -> Array:
        """Rates are taken inside the state bounds here, which gets past roots and logs of a spent substrate."""
        model = self._scenario.model
        states = [np.asarray(x0, dtype=float)]
        first = np.flatnonzero(np.diff(self._pieces, prepend=-1))
        for start, stop in zip(first, [*first[1:], len(self._pieces)], strict=True):
            wanted = list(self._grid[start + 1 : stop + 1])

            def rates(t: float, x: Array, k: int = start) -> Array:
                inside = np.clip(t, *self._windows[:, k])
                return flat(model.rhs(np.clip(x, *model.state_bounds), self._inputs[:, k], p, inside))

            tolerance = max(self._tolerance, 1e-8)
            absolute = tolerance * state_scales(model)
            with warnings.catch_warnings(action="ignore"):
                solver = BDF(rates, self._grid[start], states[-1], wanted[-1], rtol=tolerance, atol=absolute)
                states += _sample(solver, wanted, model)
        return np.array(states).T[:, self._columns]


def _sample(solver: BDF, times: list[float], model: Model) -> list[Array]:
    found: list[Array] = []
    for _ in range(_MOST_STEPS // 5):
        with contextlib.suppress(ValueError):  # a Jacobian that is not finite
            solver.step()
            if solver.status != "failed":
                found += [solver.dense_output()(t) for t in times[len(found) :] if t <= solver.t]
                if len(found) == len(times):
                    return found
                continue
        break
    speeds = np.abs(solver.fun(solver.t, solver.y)) / (np.abs(solver.y) + 1e-6 * state_scales(model))
    worst = int(np.argmax(np.nan_to_num(speeds, nan=np.inf)))
    raise JobError(
        f"{model.label}: the simulation stops at t = {solver.t:.6g} {model.time_unit}, where "
        f"{list(model.states)[worst]} = {solver.y[worst]:.6g} changes too fast to follow; check its equation "
        "for a runaway, a division by zero or a switch that flips back and forth, and give states a min"
    )
