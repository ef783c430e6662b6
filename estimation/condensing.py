"""Eliminating the states from a transcription, element by element."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, lu_factor, lu_solve
from scipy.sparse.linalg import splu

from fermsense.core.arrays import Array
from fermsense.estimation.transcription import Transcription

_DENSE_BLOCKS = range(100, 1500)


class _DenseFactor:
    def __init__(self, block: Any) -> None:
        self._factors = lu_factor(block.toarray(order="F"), overwrite_a=True, check_finite=False)

    def solve(self, right: Array, trans: str = "N") -> Array:
        return lu_solve(self._factors, right, trans=int(trans == "T"), check_finite=False)


class Linearisation:
    """A transcription's constraints at one point, factorised. Raises LinAlgError where that fails.

    Each element depends only on the one before it, so the cost grows linearly with the horizon. Small
    elements go to one sparse factorisation in time order; large ones fill in and are faster one by one.
    """

    def __init__(self, transcription: Transcription, w: Array) -> None:
        unknowns, states = transcription.unknown_count, transcription.state_count
        jacobian = transcription.constraint_jacobian(w)
        if not np.isfinite(jacobian.data).all():
            raise LinAlgError("a derivative is not finite")
        self._transcription, self.w, self._jacobian = transcription, w, jacobian
        self._by_unknowns = jacobian[:, :unknowns].toarray()[:states]
        edges = transcription.block_edges
        largest = np.diff(edges).max(initial=0)
        together = largest < _DENSE_BLOCKS.start
        by_rows = None if together else jacobian.tocsr()
        self._blocks = []
        for start, stop in pairwise(np.unique([0, states]) if together else edges):
            if by_rows is None:
                diagonal, earlier = jacobian[:states, unknowns:], np.empty((states, 0))
            else:
                rows = by_rows[start:stop]
                diagonal, earlier = rows[:, unknowns + start : unknowns + stop], rows[:, unknowns : unknowns + start]
            try:
                if largest in _DENSE_BLOCKS:
                    factor = _DenseFactor(diagonal)
                else:
                    factor = splu(diagonal.tocsc(), permc_spec="NATURAL" if together else "COLAMD")
            except RuntimeError as error:
                raise LinAlgError(str(error)) from None
            self._blocks.append((start, stop, factor, earlier))
        self._sensitivity: Array | None = None

    def solve(self, right: Array) -> Array:
        """The change of the states that changes their equations by `right`."""
        result = np.empty(right.shape)
        for start, stop, factor, earlier in self._blocks:
            result[start:stop] = factor.solve(right[start:stop] - earlier @ result[:start])
        return result

    def solve_transposed(self, right: Array) -> Array:
        result = right.copy()
        for start, stop, factor, earlier in reversed(self._blocks):
            result[start:stop] = factor.solve(result[start:stop], trans="T")
            result[:start] -= earlier.T @ result[start:stop]
        return result

    @property
    def sensitivity(self) -> Array:
        """The derivative of w by the unknowns' coordinates, along the solution of the state equations."""
        if self._sensitivity is None:
            self._sensitivity = np.vstack([np.eye(self._by_unknowns.shape[1]), -self.solve(self._by_unknowns)])
        return self._sensitivity

    def residual_jacobian(self) -> Array:
        return self._transcription.residual_jacobian(self.w) @ self.sensitivity

    def own_constraint_jacobian(self) -> Array:
        return self._jacobian[self._transcription.state_count :] @ self.sensitivity
