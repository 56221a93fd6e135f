"""The `Run` of a `Program`. The library's own plugins read the model's operators through it."""

import math
from collections.abc import Sequence

from pluggy import HookRelay

from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.treatment import Treatment
from branchinfo.certificate.unbounded import Horizon
from branchinfo.frontends.program import Program
from branchinfo.linearisation.convex_positions import conic_program
from branchinfo.registry import hooks_of
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram


class ProgramRun(Run):
    """`original` is the model of which `program` is a penalty function, if it is one."""

    program: Program

    def __init__(
        self,
        program: Program,
        plugins: Sequence[object] | HookRelay,
        ledger: Ledger,
        original: Program | None = None,
    ) -> None:
        hook = plugins if isinstance(plugins, HookRelay) else hooks_of(plugins)
        super().__init__(program, hook, ledger)
        self._original = original or program

    def begin(self, start: Point) -> None:
        """Take an evaluated start as the first iterate, and measure any runaway from there."""
        self._horizon = Horizon(self._original, start, self.ledger)
        super().begin(start)

    def conic_program(
        self, start: Point, structured: bool, others: Treatment = Treatment.FOLLOW
    ) -> ConicProgram | None:
        """Return the plugins' conic program, or else the model's with every operator followed."""
        if not math.isfinite(start.value):
            return None
        found = self.hook.conic_program(run=self, start=start, structured=structured, others=others)
        return found or conic_program(self.program, self.ledger, start, False, structured)

    def _check_runaway(self) -> None:
        self._horizon.check(self.centre, self.best)
