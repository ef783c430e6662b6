"""A Gaussian belief in CasADi symbols, and the Kalman filter's operations on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from fermsense.core.graph import column, operations_used
from fermsense.observers.builder import is_finite, opaque

_UNBOUNDED_SLOPES = {"sqrt", "pow", "constpow", "log", "asin", "acos"}


def packed(matrix: ca.SX) -> ca.SX:
    """A symmetric matrix's lower triangle, row by row."""
    return column([matrix[i, j] for i in range(matrix.size1()) for j in range(i + 1)])


def unpacked(triangle: ca.SX, size: int) -> ca.SX:
    positions = [max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for i in range(size) for j in range(size)]
    return ca.reshape(triangle[positions], size, size)


def symmetric(matrix: ca.SX) -> ca.SX:
    """Mirrors the lower triangle, so that the upper one is never computed."""
    return unpacked(packed(matrix), matrix.size1())


def linearised(function: Callable[[ca.SX], ca.SX], at: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Value and Jacobian. A slope that is infinite, like that of a root at zero, counts as none."""
    symbol = ca.SX.sym("x", at.numel())
    value = function(symbol)
    jacobian = ca.jacobian(value, symbol)
    if operations_used(ca.Function("value", ca.symvar(value), [value])) & _UNBOUNDED_SLOPES:
        slopes = [ca.if_else(is_finite(slope), slope, 0) for slope in jacobian.nonzeros()]
        jacobian = ca.SX(jacobian.sparsity(), column(slopes))
    value, jacobian = ca.substitute([value, jacobian], [symbol], [at])
    return value, opaque(jacobian)


@dataclass(frozen=True)
class Gaussian:
    mean: ca.SX
    covariance: ca.SX

    def variance_of(self, row: ca.SX) -> ca.SX:
        return ca.fmax(row @ (self.covariance @ row.T), 0)

    def updated(self, row: ca.SX, innovation: ca.SX, noise: ca.SX, use: Any, widening: Any = 0) -> "Gaussian":
        """One scalar reading of `row @ state`, in Joseph form; no change where `use` is 0.

        `widening` is first added to the variance of `row @ state`, along the states' part in that.
        """
        cross, own = self.covariance @ row.T, self.variance_of(row)
        # That addition is parallel to the gain, so it comes down to a longer gain and a larger noise term.
        stretch = opaque(ca.if_else(own > 1e-20 * widening, widening / own, 0)) if ca.symvar(ca.SX(widening)) else 0
        wide = own * (1 + stretch)
        gain = cross * opaque(ca.if_else(use, (1 + stretch) / (wide + noise), 0))
        noise = noise * (1 + opaque(ca.if_else(stretch > 0, stretch / (1 + stretch) * noise / wide, 0)))
        # (I - K H) P (I - K H)' + K R K', multiplied out so that it costs n^2.
        left = self.covariance - gain @ cross.T
        covariance = left - (left @ row.T - noise * gain) @ gain.T
        return Gaussian(self.mean + gain * innovation, symmetric(covariance))
