"""Former names, until their users have moved."""

from data2ld.orchestrator.sources.bound import bound_note
from data2ld.orchestrator.sources.cell import Cell as Scenario
from data2ld.orchestrator.sources.cell import check_cells as check_scenarios

__all__ = ["Scenario", "bound_note", "check_scenarios"]
