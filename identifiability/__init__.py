"""Observability, sensor audits, sensitivities and parameter ranking."""

from fermsense.identifiability.auditing import Audit, AuditMatrix, audit, audit_matrix
from fermsense.identifiability.plan import Plan
from fermsense.identifiability.practical import Precision, audit_precision
from fermsense.identifiability.ranking import Ranking, rank
from fermsense.identifiability.regimes import RegimeAudit, audit_regimes
from fermsense.identifiability.search import SensorSearch, search_sensors

__all__ = [
    "Audit",
    "AuditMatrix",
    "Plan",
    "Precision",
    "Ranking",
    "RegimeAudit",
    "SensorSearch",
    "audit",
    "audit_matrix",
    "audit_precision",
    "audit_regimes",
    "rank",
    "search_sensors",
]
