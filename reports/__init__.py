"""Plots and reports of results."""

from fermsense.reports.dossier import Report, report
from fermsense.reports.plotting import plot

__all__ = ["Report", "plot", "report"]
