"""A Gaussian belief in CasADi symbols, and the Kalman filter's operations on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from fermsense.core.graph import column, operations_used
from fermsense.observers.builder import is_finite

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
    return value, jacobian


@dataclass(frozen=True)
class Gaussian:
    mean: ca.SX
    covariance: ca.SX

    def variance_of(self, row: ca.SX) -> ca.SX:
        return ca.fmax(row @ (self.covariance @ row.T), 0)

    def updated(self, row: ca.SX, innovation: ca.SX, noise: ca.SX, use: Any) -> "Gaussian":
        """One scalar reading of `row @ state`, in Joseph form; no change where `use` is 0."""
        cross = self.covariance @ row.T
        gain = cross * ca.if_else(use, 1 / (self.variance_of(row) + noise), 0)
        # (I - K H) P (I - K H)' + K R K', multiplied out so that it costs n^2.
        left = self.covariance - gain @ cross.T
        covariance = left - (left @ row.T - noise * gain) @ gain.T
        return Gaussian(self.mean + gain * innovation, symmetric(covariance))

    def widened(self, row: ca.SX, variance: ca.SX) -> "Gaussian":
        """`variance` more for `row @ state`, spread over the states in proportion to their part in it."""
        cross, own = self.covariance @ row.T, self.variance_of(row)
        direction = cross * ca.if_else(ca.logic_and(variance > 0, own > 1e-20 * variance), ca.sqrt(variance) / own, 0)
        return Gaussian(self.mean, symmetric(self.covariance + direction @ direction.T))
