"""Observers, one file each under `kinds`, with their replay, live use, metrics and tuning."""

from fermsense.observers.comparison import Comparison, compare
from fermsense.observers.estimates import Estimates
from fermsense.observers.flags import Flag
from fermsense.observers.kinetics_free.stable_gains import minimum_beta
from fermsense.observers.kla_learning import KlaCurve, learn_kla
from fermsense.observers.observer import Observer
from fermsense.observers.online.following import Followed, follow
from fermsense.observers.online.live import Live
from fermsense.observers.replay import observe
from fermsense.observers.sensor import Sensor, SensorLike, define_sensor, load_sensor
from fermsense.observers.tuning.result import Tuning
from fermsense.observers.tuning.tuner import tune

__all__ = [
    "Comparison",
    "Estimates",
    "Flag",
    "Followed",
    "KlaCurve",
    "Live",
    "Observer",
    "Sensor",
    "SensorLike",
    "Tuning",
    "compare",
    "define_sensor",
    "follow",
    "learn_kla",
    "load_sensor",
    "minimum_beta",
    "observe",
    "tune",
]
