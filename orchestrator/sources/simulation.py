"""A former name, until its last user has moved."""

from data2ld.orchestrator.sources.cell import Cell as Scenario

__all__ = ["Scenario"]
