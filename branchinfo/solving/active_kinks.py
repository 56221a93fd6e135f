"""`result.active_kinks`: the kinks that a point lies on."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from branchinfo.answers.kink_places import places_of
from branchinfo.base.arrays import Array
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.piecewise import Piecewise


class _Tie(NamedTuple):
    operator: str
    arms: tuple[str, ...]


class Kink(_Tie):
    """An operator whose arms tie, named as in `Encoder.describe`. It unpacks as those two."""

    #: The line, the component or the row that has it, and its index there.
    source: str = ""
    entry: tuple[object, ...] = ()

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, source={self.source!r}, entry={self.entry!r})"


class ActiveKinks(Sequence[Kink]):
    """The kinks that a point lies on, worked out when first read.

    The program may be a reduced one, whose x is `shown` to the user as another.
    """

    def __init__(
        self, program: Program, x: Array, shown: Callable[[Array], Array] = np.copy
    ) -> None:
        self._program, self._x, self._shown = program, x.copy(), shown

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
        program = self._program
        tied = tied_arms(program.graph, self._x)
        kinks = [Kink(program.graph.operators.name(j), arms) for j, arms in tied.items()]
        places = places_of(list(tied), program, self._x, self._shown) if tied else []
        for kink, place in zip(kinks, places, strict=True):
            kink.source, kink.entry = place
        return kinks


def tied_arms(graph: GraphEncoder, x: Array) -> dict[int, tuple[str, ...]]:
    """Return the arms that tie at x in words, for each operator that has a say."""
    form = Piecewise(Ledger(Settings()), graph, graph.evaluate(x), simplify=False)
    operators, compiled, point = form.operators, graph.compiled, form.point
    owner = operators.owner
    in_constraints = compiled.lifted.uses[1][operators.row_count :].getnnz(axis=0) > 0
    live = compiled.codes.live(point.arms, also=in_constraints)
    arms: dict[int, list[int]] = {}
    for row in np.flatnonzero(form.ties() & (live & compiled.codes.kinks)[owner]):
        arms.setdefault(owner[row], []).extend(operators.tied_arms(int(row)))
    kinks = {
        j: tuple(operators.describe_arm(j, arm) for arm in own)
        for j, own in arms.items()
        if len(own) > 1
    }
    at_zero = operators.of_kind(Kind.NORM) & live & form.at_zero()
    kinks |= dict.fromkeys(np.flatnonzero(at_zero), ("at zero",))
    return dict(sorted(kinks.items()))
