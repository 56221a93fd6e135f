"""The stages of a solve: the host, and whatever follows it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from branchinfo.ledger import Ledger
from branchinfo.program import Program
from branchinfo.result import Result
from branchinfo.solving.stage import run_stage

if TYPE_CHECKING:
    from branchinfo.solving.solver import Solver


def run_stages(solver: Solver, program: Program, ledger: Ledger) -> list[Result]:
    """Run the host and whatever follows it."""
    return [run_stage(solver.name, solver.host, solver.plugins, program, ledger)]
