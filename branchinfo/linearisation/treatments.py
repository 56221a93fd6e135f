"""How each operator enters the smooth program of a whole solve.

To add a treatment:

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
    #: A smooth function of a - b with a width. It is a variable with an equation for each arm
    #: (`tournaments`), unless it is a switch, a norm or an `if_else` that is no maximum or minimum.
    #: Those stay in the graph (`encoding.lifting.Block.smoothed`).
    SMOOTH = 3
    #: A variable with y - a = p and y - b = q, where p, q >= 0 and p q is at most a squared width.
    #: That is a relaxation, so it is feasible wherever the model is.
    PAIR = 4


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
