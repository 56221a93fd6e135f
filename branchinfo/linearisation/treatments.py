"""How each operator enters the smooth program of a whole solve.

To add a treatment, such as a smoothed or a paired operator:

1. Name it in `Treatment`, and say in `Treatments.is_variable` whether its output is a variable.
2. If it changes the formula of an output that is no variable, substitute that in
   `encoding.lifted.Lifted.derivatives_in`.
3. If it has rows, add their group in `epigraph.EpigraphForm._arrange`.
4. Choose it for some operators, as `convex_positions.conic_program` chooses `EPIGRAPH`.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.encoding.operators import Kind, Operators


class Treatment(IntEnum):
    """What stands for the output y of an operator such as max(a, b)."""

    #: Its active arm, by the chain rule. It has no variable and no row.
    FOLLOW = 0
    #: A variable with the rows a - y <= 0 and b - y <= 0, or with a cone for a norm.
    EPIGRAPH = 1
    #: A variable with the row a - y for each arm, or the argument for a comparison. The program's
    #: user holds it on one branch by limits on those rows, as `plugins.smooth_form` does.
    HOLD = 2


class Treatments(NamedTuple):
    """The treatment of every operator in a model."""

    #: By operator: its `Treatment`. A link's is ignored, as a link is always a variable.
    chosen: Indices
    #: By operator: +1 if it has an epigraph, -1 if it has a hypograph, and otherwise 0.
    sides: Array

    @classmethod
    def of_sides(cls, sides: Array, held: Mask | None = None) -> "Treatments":
        """Return `EPIGRAPH` where there are `sides`, `HOLD` where `held`, and else `FOLLOW`."""
        chosen = np.where(sides, Treatment.EPIGRAPH.value, Treatment.FOLLOW.value)
        return cls(chosen if held is None else np.where(held, Treatment.HOLD, chosen), sides)

    def is_variable(self, operators: Operators) -> Mask:
        """Return which operators' outputs are variables of the program."""
        return (self.chosen != Treatment.FOLLOW.value) | (operators.kind == Kind.LINK)

    def key(self) -> bytes:
        """Return bytes that are equal only for equal treatments."""
        return np.array(self, dtype=np.int8).tobytes()
