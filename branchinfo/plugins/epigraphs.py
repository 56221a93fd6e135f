"""Give the barrier host the epigraph form, in which one pass covers all convex kinks."""

from __future__ import annotations

from dataclasses import dataclass, field

from branchinfo.base.encoder import Point
from branchinfo.hookspecs import hookimpl
from branchinfo.linearisation.convex_positions import conic_program
from branchinfo.linearisation.treatments import Treatment
from branchinfo.program_run import ProgramRun
from branchinfo.subproblems.conic import ConicProgram


@dataclass(frozen=True)
class Epigraphs:
    """Each operator in a convex position becomes a variable that lies above its arms."""

    #: The treatment of the other operators, for a host that can follow a homotopy.
    others: Treatment = field(default=Treatment.SMOOTH, metadata={"option": False})

    @hookimpl
    def conic_program(self, run: ProgramRun, start: Point, structured: bool, homotopy: bool) -> ConicProgram | None:
        """The epigraph form, with the positions that the operators have around the start."""
        others = self.others if homotopy else Treatment.FOLLOW
        return conic_program(run.program, run.ledger, start, True, structured, others)
