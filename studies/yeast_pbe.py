"""Mhaskar, Hjortsø and Henson (2002): oscillating yeast as a population balance, and its parameters."""

from fermsense.models import load_model, save_model
from fermsense.studies import yeast_pbe_behaviour, yeast_pbe_dynamic_fits, yeast_pbe_rankings, yeast_pbe_steady_fits
from fermsense.studies.journal import Journal

TITLE = "Baker's yeast as a population balance (Mhaskar, Hjortsø and Henson 2002)"
ABOUT = (
    "All data are simulated, since the paper's experiments are not available. S_h = 0.7 is a calibration: "
    "with the printed 2.0 the model does not oscillate. Initial states and noise levels are illustrative."
)


def run(journal: Journal) -> None:
    model = load_model("yeast_pbe")
    save_model(model, journal.folder / "yeast_pbe.toml")
    yeast_pbe_behaviour.steady_states(journal, model)
    cycles = yeast_pbe_behaviour.oscillations(journal, model)
    yeast_pbe_rankings.run(journal, cycles[0.15])
    yeast_pbe_steady_fits.run(journal, model)
    yeast_pbe_dynamic_fits.run(journal)
    yeast_pbe_behaviour.ramp(journal, model)
