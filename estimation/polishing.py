"""Gauss-Newton steps on the unknowns and the states at once, for a large problem that is near its optimum.

One factorisation a step, and no simulation, takes it to the tolerance of IPOPT, whose own steps cost
some thirty times as much at this size.
"""

import logging
from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from fermsense.core.arrays import Array, nonzeros
from fermsense.estimation.condensing import Linearisation
from fermsense.estimation.transcription import Transcription

log = logging.getLogger("fermsense")

TOLERANCE = 1e-7  # of the defects, and of the gradient over `objective_scale`, here and in IPOPT
_NEGLIGIBLE_STEP = 2e-3  # standard errors
_TRUSTED_STEP = 0.5  # of a state's range
_MOST_STEPS = 15


def objective_scale(cost: float, jacobian: Array) -> float:
    """The cost's steepest curvature, by which a gradient becomes a distance in the coordinates."""
    return max(cost, 2 * float(np.sum(jacobian**2, axis=0).max()))


def polish(
    transcription: Transcription, w: Array, note: Callable[[Array, float], None]
) -> tuple[Linearisation | None, int]:
    """The linearisation at the optimum, or None as soon as the steps do not contract; and their number."""
    count, states, previous = transcription.unknown_count, transcription.state_count, (np.inf, np.inf)
    lower, upper = transcription.problem.unknowns.bounds
    for steps in range(_MOST_STEPS):
        linearisation = Linearisation(transcription, w)
        residuals, defects = nonzeros(transcription.residuals, w), nonzeros(transcription.constraints, w)[:states]
        cost, jacobian = transcription.typical_cost(w), linearisation.residual_jacobian()
        log.debug("Full step %d: cost %.8g, defect %.2g", steps, residuals @ residuals, np.abs(defects).max())
        step = np.append(np.zeros(count), -linearisation.solve(defects))
        if not (np.isfinite(jacobian).all() and np.isfinite(step).all() and np.isfinite(residuals).all()):
            break
        restored = residuals + transcription.residual_jacobian(w) @ step
        shift, coordinates = _bounded_step(transcription, w[:count], jacobian, restored)
        gradient = 2 * residuals @ jacobian / objective_scale(cost, jacobian)
        held = ((w[:count] <= lower) & (gradient > 0)) | ((w[:count] >= upper) & (gradient < 0))
        distance = np.linalg.norm(jacobian @ shift) / np.sqrt(cost / len(residuals))
        stationary = distance < _NEGLIGIBLE_STEP and np.abs(gradient * ~held).max() < TOLERANCE / 2
        if stationary and np.abs(defects).max() < TOLERANCE / 2:
            note(w, float(residuals @ residuals))
            return linearisation, steps
        step += linearisation.sensitivity @ shift
        if not (size := transcription.size_of(step)) < min(_TRUSTED_STEP, max(previous)):
            break
        w, previous = np.append(coordinates, (w + step)[count:]), (previous[1] if steps else size, size)
        for _ in range((size > 1e-4) + (size > 1e-2)):  # corrections, at a tenth of a factorisation each
            w[count:] -= linearisation.solve(nonzeros(transcription.constraints, w)[:states])
        del linearisation  # or two factorisations would be held at once
    return None, steps


def _bounded_step(
    transcription: Transcription, coordinates: Array, jacobian: Array, residuals: Array
) -> tuple[Array, Array]:
    """The least-squares shift of the coordinates, and where it leads if it is taken in the unknowns' values.

    Near zero a model is far more nearly linear in a value than in its logarithm-like coordinate.
    """
    unknowns = transcription.problem.unknowns
    values, slopes = unknowns.values(coordinates), unknowns.slopes(coordinates)
    reach = np.where(unknowns.logarithmic, values / 2, np.maximum(np.abs(values), np.abs(unknowns.each("guess"))))
    reach = np.maximum(reach, slopes / 2)
    low, high = np.maximum(unknowns.each("lower"), values - reach), np.minimum(unknowns.each("upper"), values + reach)
    norms = np.linalg.norm(jacobian, axis=0) / slopes
    free, moved = (low < high) & (norms * reach > 1e-9 * np.max(norms * reach)), values.copy()
    if free.any():
        # The trace of damping keeps unknowns that the data cannot tell apart where they are.
        matrix = np.vstack([(jacobian / slopes)[:, free] / norms[free], 1e-5 * np.eye(free.sum())])
        limits = ((low - values) * norms)[free], ((high - values) * norms)[free]
        found = lsq_linear(matrix, np.append(-residuals, np.zeros(free.sum())), limits, method="bvls")
        ends = [low[free], high[free]]
        moved[free] = np.select(
            [found.active_mask < 0, found.active_mask > 0], ends, values[free] + found.x / norms[free]
        )
    return (moved - values) / slopes, unknowns.coordinates(moved)
