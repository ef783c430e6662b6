"""`Model`, reaction networks, model files and simulation."""

from fermsense.models.definition import Feed, Reaction, Regime, define_model
from fermsense.models.model import Model, Output, Variable
from fermsense.models.model_file import ModelLike, load_model, save_model
from fermsense.models.simulation import Simulation, simulate

__all__ = [
    "Feed",
    "Model",
    "ModelLike",
    "Output",
    "Reaction",
    "Regime",
    "Simulation",
    "Variable",
    "define_model",
    "load_model",
    "save_model",
    "simulate",
]
