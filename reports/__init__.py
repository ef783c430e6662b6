"""Plots and reports of results."""

from fermsense.reports.page import write_report
from fermsense.reports.plotting import plot

__all__ = ["plot", "write_report"]
