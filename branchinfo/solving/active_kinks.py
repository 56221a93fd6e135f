"""`result.active_kinks`: the kinks that a point lies on."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.piecewise import Piecewise


class Kink(NamedTuple):
    """An operator whose arms tie, named as in `Encoder.describe`."""

    operator: str
    arms: tuple[str, ...]


class ActiveKinks(Sequence[Kink]):
    """The kinks that a point lies on, worked out when first read."""

    def __init__(self, program: Program, x: Array) -> None:
        self._graph, self._x = program.graph, x.copy()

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
        graph = self._graph
        form = Piecewise(Ledger(Settings()), graph, graph.evaluate(self._x), simplify=False)
        operators, compiled, point = form.operators, form.encoder.compiled, form.point
        owner = operators.owner
        in_constraints = compiled.lifted.uses[1][operators.row_count :].getnnz(axis=0) > 0
        live = compiled.codes.live(point.arms, also=in_constraints)
        tied = form.ties()
        arms: dict[int, list[int]] = {}
        for row in np.flatnonzero(tied & (live & compiled.codes.kinks)[owner]):
            arms.setdefault(owner[row], []).extend(operators.tied_arms(int(row)))
        kinks = {
            j: tuple(operators.describe_arm(j, arm) for arm in own)
            for j, own in arms.items()
            if len(own) > 1
        }
        at_zero = operators.of_kind(Kind.NORM) & live & form.at_zero()
        kinks |= dict.fromkeys(np.flatnonzero(at_zero), ("at zero",))
        return [Kink(operators.name(j), kinks[j]) for j in sorted(kinks)]
