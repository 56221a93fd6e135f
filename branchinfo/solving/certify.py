"""`certify`, and the list of the kinks that a point lies on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from branchinfo.arrays import Array
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.dispatch import describe
from branchinfo.ledger import Ledger, Settings
from branchinfo.plugins.certificate import Certificate, examine
from branchinfo.plugins.operator_model.piecewise import Piecewise
from branchinfo.program import Program
from branchinfo.run import Run
from branchinfo.solving.penalty import penalised, starting_weight
from branchinfo.solving.stage import evaluate_start

#: The relative distance within which a kink counts as active.
ACTIVE = 1e-6


def certify(
    model: Any,
    x: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    p: Any = None,
    tol: float = 1e-6,
) -> Certificate:
    """Say how far `x` is from stationary, and give a descent direction if one is found.

    >>> certificate = certify(lambda x: x[0] ** 2 - abs(x[0]), [0.0])
    >>> certificate.is_stationary, abs(certificate.descent_direction)
    (False, array([1.]))
    >>> certify(lambda x: x[0] ** 2 - abs(x[0]), [0.5]).is_stationary
    True
    """
    program = Program.of(describe(model, x, bounds=bounds, constraints=constraints, p=p))
    inside = np.clip(program.x0, program.lbx, program.ubx)
    back = inside - program.x0
    if np.abs(back).max() > Settings.feastol:
        step = float(np.linalg.norm(back))
        return Certificate(False, 1.0, back / step, step, float(np.abs(back).max()))
    program = replace(program, x0=inside)
    if shows_operators(program.encoder) or not program.is_constrained:
        return examine(run := _run_at(program), run.centre, tol)
    maxcv = program.maxcv(evaluate_start(program))
    run = _run_at(penalised(program, 10 * starting_weight(program)))
    found = examine(run, run.centre, tol)
    return replace(
        found, maxcv=maxcv, is_stationary=found.is_stationary and maxcv <= Settings.feastol
    )


class Kink(NamedTuple):
    """An operator whose arms tie, named as in `Encoder.describe`."""

    operator: str
    arms: tuple[str, ...]


class ActiveKinks(Sequence[Kink]):
    """The kinks that a point lies on, worked out when first read."""

    def __init__(self, program: Program, x: Array) -> None:
        self._program = replace(program, encoder=program.graph, x0=x.copy())

    def __len__(self) -> int:
        return len(self._kinks)

    def __getitem__(self, index: Any) -> Any:
        return self._kinks[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._kinks == list(other)

    def __repr__(self) -> str:
        return repr(self._kinks)

    def __reduce__(self) -> tuple[type, tuple[list[Kink]]]:
        return list, (self._kinks,)

    @cached_property
    def _kinks(self) -> list[Kink]:
        run = _run_at(self._program)
        form = Piecewise(run, run.centre)
        operators, compiled, point = form.operators, form.encoder.compiled, form.point
        owner = operators.owner
        in_constraints = compiled.lifted.uses[1][operators.row_count :].getnnz(axis=0) > 0
        live = compiled.codes.live(point.arms, also=in_constraints)
        reach = form.reach[: owner.size] + form.reach[form.active][owner]
        tied = operators.gaps(point.y, point.rows) <= ACTIVE * reach
        arms: dict[int, list[int]] = {}
        for row in np.flatnonzero(tied & (live & compiled.codes.kinks)[owner]):
            is_switch = operators.kind[owner[row]] == Kind.SWITCH
            arms.setdefault(owner[row], []).extend((0, 1) if is_switch else (operators.arm[row],))
        kinks = {
            j: tuple(operators.describe_arm(j, arm) for arm in own)
            for j, own in arms.items()
            if len(own) > 1
        }
        at_zero = operators.of_kind(Kind.NORM) & live & (point.y <= ACTIVE * form.units[form.n :])
        kinks |= dict.fromkeys(np.flatnonzero(at_zero), ("at zero",))
        return [Kink(operators.name(j), kinks[j]) for j in sorted(kinks)]


def _run_at(program: Program) -> Run:
    run = Run(program, (), Ledger(Settings()))
    run.begin(evaluate_start(program))
    return run
