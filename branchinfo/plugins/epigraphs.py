"""Give the barrier, the active-set host and CasADi's Ipopt a smooth program that has the kinks."""

from __future__ import annotations

from dataclasses import dataclass

from branchinfo.base.encoder import Point
from branchinfo.base.treatment import Treatment
from branchinfo.hookspecs import hookimpl
from branchinfo.linearisation.convex_positions import conic_program
from branchinfo.program_run import ProgramRun
from branchinfo.subproblems.conic import ConicProgram


@dataclass(frozen=True)
class Epigraphs:
    """Each operator in a convex position becomes a variable that lies above its arms."""

    @hookimpl
    def conic_program(
        self, run: ProgramRun, start: Point, structured: bool, others: Treatment
    ) -> ConicProgram | None:
        """The epigraph form, with the positions that the operators have around the start."""
        return conic_program(run.program, run.ledger, start, True, structured, others)
