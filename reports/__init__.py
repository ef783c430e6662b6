"""Plots and reports of results."""

from fermsense.reports.dossier import Report, report
from fermsense.reports.page import write_report
from fermsense.reports.plotting import plot

__all__ = ["Report", "plot", "report", "write_report"]
