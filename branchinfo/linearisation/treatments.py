"""How each operator enters the smooth program of a whole solve.

To add a treatment:

1. Name it in `base.treatment`, and say in `Treatments.is_variable` whether its output is a
   variable.
2. If it changes the formula of an output that is no variable, substitute that in
   `encoding.lifted.Lifted._with_variables`. `convex_positions._form` chooses the graph.
3. If it has rows, add their group in `epigraph.EpigraphForm._arrange`, which unpacks the groups in
   their order.
4. Choose it in `other_positions.choose_treatments`, which smooths whatever it has no rule for. A
   host asks for it by the argument `others` of `run.conic_program`.
5. If its rows have numbers of their own, as widths are, subclass `EpigraphProgram` as `homotopy`
   does, and return that from `convex_positions.conic_program`.
6. Unless its program relaxes the model, hand the certificate only `Hint.weights`. The direct test
   takes `Hint.conic` for the duals of a relaxation.
"""

from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.treatment import Treatment
from branchinfo.encoding.operators import Kind, Operators


class Treatments(NamedTuple):
    """The treatment of every operator in a model."""

    #: By operator: its `Treatment`. A link's is ignored, as a link is always a variable.
    chosen: Indices
    #: By operator: +1 if it is a variable above its arms, -1 if one below them, and otherwise 0.
    sides: Array

    @classmethod
    def of_sides(cls, sides: Array, held: Mask | None = None) -> "Treatments":
        """Return `EPIGRAPH` where there are `sides`, `HOLD` where `held`, and else `FOLLOW`."""
        chosen = np.where(sides, Treatment.EPIGRAPH.value, Treatment.FOLLOW.value)
        return cls(chosen if held is None else np.where(held, Treatment.HOLD, chosen), sides)

    def is_variable(self, operators: Operators) -> Mask:
        """Return which operators' outputs are variables of the program."""
        return (self.sides != 0) | self.has(Treatment.HOLD) | (operators.kind == Kind.LINK)

    @property
    def smooths_in_graph(self) -> bool:
        """Whether some smoothed operator is no variable, so that the graph takes widths."""
        return bool((self.has(Treatment.SMOOTH) & (self.sides == 0)).any())

    def has(self, treatment: Treatment) -> Mask:
        """Return which operators have a treatment."""
        return self.chosen == treatment.value

    def key(self) -> bytes:
        """Return bytes that are equal only for equal treatments."""
        return np.array(self, dtype=np.int8).tobytes()
