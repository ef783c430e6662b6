"""Observability, sensor audits, sensitivities and parameter ranking."""

from fermsense.identifiability.auditing import Audit, audit

__all__ = ["Audit", "audit"]
