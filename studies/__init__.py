"""The papers' studies, the checks on measured data, and the demo."""

from fermsense.studies.demonstration import demo
from fermsense.studies.journal import Study
from fermsense.studies.running import study

__all__ = ["Study", "demo", "study"]
