"""Estimation problems, their transcription to NLPs, IPOPT, Pyomo and uncertainty."""

from fermsense.estimation.ensembles.bootstrapping import Bootstrap, bootstrap
from fermsense.estimation.ensembles.multistarting import Multistart, multistart
from fermsense.estimation.ensembles.profiling import Profile, profile
from fermsense.estimation.exposure import CasadiNlp, transcribe
from fermsense.estimation.fitting import fit
from fermsense.estimation.numerics import Numerics
from fermsense.estimation.problem import OperatingPoint, Problem
from fermsense.estimation.pyomo_bridge.route import pyomo_solver, to_pyomo
from fermsense.estimation.result import Fit
from fermsense.estimation.unknowns import Unknown

__all__ = [
    "Bootstrap",
    "CasadiNlp",
    "Fit",
    "Multistart",
    "Numerics",
    "OperatingPoint",
    "Problem",
    "Profile",
    "Unknown",
    "bootstrap",
    "fit",
    "multistart",
    "profile",
    "pyomo_solver",
    "to_pyomo",
    "transcribe",
]
