"""The keys that every sensor file has. Each kind of observer extends them with its own."""

from fermsense.core.documents import Number, Positive, Schema


class SensorKeys(Schema):
    name: str = "sensor"
    observer: str
    step: Positive
    measure: list[str]
    parameters: dict[str, Number] = {}
    initial: dict[str, Number] = {}
