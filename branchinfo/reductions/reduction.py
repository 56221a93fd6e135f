"""The contract of a reduction, after those of CVXPY."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

from branchinfo.base.arrays import Array
from branchinfo.frontends.program import Program


class Answer(NamedTuple):
    """A point, and those of `lam_x` and `lam_g` that are known there."""

    x: Array
    multipliers: Mapping[str, Array] = {}

    @classmethod
    def of(cls, result: Mapping[str, Any]) -> Self:
        """Return the point and the multipliers of a result."""
        return cls(
            result["x"], {name: result[name] for name in ("lam_x", "lam_g") if name in result}
        )


class Reduction(ABC):
    """One rewriting of the `original` program. It gives no verdict: the gate does."""

    #: True if it rests on a guess. If the answer shows that to be wrong, the original is solved.
    is_tentative: ClassVar[bool] = False
    #: True if the objective and the constraints have the same values in both programs.
    keeps_values: ClassVar[bool] = False

    def __init__(self, original: Program) -> None:
        self.original = original

    @abstractmethod
    def accepts(self) -> bool:
        """Tell whether the original has what this reduction rewrites."""

    @abstractmethod
    def apply(self) -> Program:
        """Return the reduced program, which starts where the original does.

        Replace both its `encoder` and its `graph`, and map or clear its `multipliers`. If it has
        other rows, name them by `frontends.names.Renumbered`.
        """

    @abstractmethod
    def invert(self, answer: Answer) -> Answer:
        """Return the original's point and multipliers, from those of the reduced program.

        It is also called on iterates, which have no multipliers.
        """
