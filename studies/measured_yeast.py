"""The main job on measured baker's yeast fed-batches, each run scored with a model fitted to the others."""

from importlib.resources import files

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from fermsense.core.arrays import Array
from fermsense.core.errors import JobError
from fermsense.core.files import write_text
from fermsense.embedded import export
from fermsense.estimation import fit
from fermsense.identifiability import audit
from fermsense.measurements import Run, read_run
from fermsense.models import simulate
from fermsense.observers import load_sensor, observe
from fermsense.studies.journal import Journal
from fermsense.studies.scoring import rms
from fermsense.studies.yeast_runs import write_run_files

TITLE = "Baker's yeast fed-batches: biomass from off-gas CO2"
ABOUT = "Measured data, published by Paul Senck (biomoni). Errors are of dry biomass, in g/L."

_ESTIMATE = ["qS_max", "qS_crit", "qE_max", "Y_ox", "Y_ferm", "Y_eth", "Y_ES", "recovery", "lag"]


def run(journal: Journal) -> None:
    paths = write_run_files(journal.require_data("runs.csv"), journal.folder)
    runs = [read_run(path).without("base", "stirrer", "pO2") for path in paths]
    model, sensor = (
        write_text(journal.folder / name, (files(__package__) / "files" / name).read_text(encoding="utf-8"))
        for name in ("yeast_overflow.toml", "yeast_sensor.toml")
    )
    journal.section("Audit of the CO2 sensor")
    journal.add(audit(model, ["CER"]))
    errors = {}
    for scored in runs:
        journal.section(f"Run {scored.name}")
        others = [other for other in runs if other is not scored]
        fitted = fit(model, others, _ESTIMATE)
        if not fitted.converged:
            raise JobError(fitted.status)
        soft, lab = load_sensor(sensor).with_model(fitted.model), scored.signals["X"]
        alone = simulate(fitted.model, lab.times[-1], 0.01, run=scored)
        predictions = {
            "sensor": observe(soft, scored).at("X", lab.times),
            "model": np.interp(lab.times, alone.times, alone["X"]),
            "clock": _clock(others, scored),
            "co2_yield": _co2_yield(others, scored),
        }
        errors[scored.name] = pd.DataFrame(predictions).sub(lab.values, axis=0)
    pooled = pd.concat(errors.values())
    for name in pooled:
        journal.row(f"rmse.{name}", rms(pooled[name]))
    for name, own in errors.items():
        journal.row(f"rmse.sensor.{name}", rms(own["sensor"]))
    journal.section("Export")
    journal.add(export(soft, journal.folder / "c", check=scored))


def _clock(training: list[Run], scored: Run) -> Array:
    times, values = (np.concatenate([getattr(r.signals["X"], part) for r in training]) for part in ("times", "values"))
    return np.polyval(np.polyfit(times, values, 2), scored.signals["X"].times)


def _co2_yield(training: list[Run], scored: Run) -> Array:
    def balance(run: Run) -> tuple[Array, Array, float]:
        gas, feed, times = run.signals["CER"], run.signals["F"], run.signals["X"].times
        co2 = np.interp(times, gas.times, cumulative_trapezoid(gas.values, gas.times, initial=0))
        volume = run.initial["V"] + feed.values[-1] * (times - feed.times[-1]).clip(0)
        return co2, volume, run.initial["X"] * run.initial["V"]

    co2 = np.concatenate([balance(r)[0] for r in training])
    grown = np.concatenate([r.signals["X"].values * balance(r)[1] - balance(r)[2] for r in training])
    own_co2, volume, start = balance(scored)
    return (start + co2 @ grown / (co2 @ co2) * own_co2) / volume
