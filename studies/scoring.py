"""Errors of a prediction against reference values."""

import numpy as np

from fermsense.core.arrays import Array


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
