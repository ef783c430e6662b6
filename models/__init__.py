"""`Model`, reaction networks, population balances, model files, simulation and long-term behaviour."""

from fermsense.models.continuation import Scan, scan
from fermsense.models.cycles import LimitCycle, limit_cycle
from fermsense.models.definition import Feed, Reaction, Regime, define_model
from fermsense.models.model import Model, Output, Variable
from fermsense.models.model_file import ModelLike, load_model, save_model
from fermsense.models.population import Budding, PopulationBalance
from fermsense.models.population_grids import FiniteElements, FiniteVolumes
from fermsense.models.simulation import Simulation, simulate
from fermsense.models.steady import SteadyState, steady_state

__all__ = [
    "Budding",
    "Feed",
    "FiniteElements",
    "FiniteVolumes",
    "LimitCycle",
    "Model",
    "ModelLike",
    "Output",
    "PopulationBalance",
    "Reaction",
    "Regime",
    "Scan",
    "Simulation",
    "SteadyState",
    "Variable",
    "define_model",
    "limit_cycle",
    "load_model",
    "save_model",
    "scan",
    "simulate",
    "steady_state",
]
