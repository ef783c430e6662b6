"""Estimation problems, their transcription to NLPs, IPOPT, Pyomo and uncertainty."""

from fermsense.estimation.fitting import fit
from fermsense.estimation.numerics import Numerics
from fermsense.estimation.problem import OperatingPoint, Problem
from fermsense.estimation.result import Fit
from fermsense.estimation.unknowns import Unknown

__all__ = ["Fit", "Numerics", "OperatingPoint", "Problem", "Unknown", "fit"]
