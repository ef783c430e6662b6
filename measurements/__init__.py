"""Plant and lab files to a `Run`: named signals, each on its own time grid."""

from fermsense.measurements.reading import RunLike, read_run
from fermsense.measurements.run import Run, Signal

__all__ = ["Run", "RunLike", "Signal", "read_run"]
