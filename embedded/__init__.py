"""An observer to C for a controller; compiling it and checking it against Python."""

from fermsense.embedded.exporting import Export, export

__all__ = ["Export", "export"]
