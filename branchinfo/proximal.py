"""The contract between the proximal bundle host and the model that it minimises."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.host import Outcome


@dataclass(frozen=True)
class Proposal:
    """The minimiser `x` of a model plus its proximal term, and the `decrease` it predicts.

    Examples
    --------
    >>> import numpy as np
    >>> Proposal(x=np.zeros(2), decrease=0.5, stationarity=1.0, size=3).decrease
    0.5
    """

    x: Array
    decrease: float
    stationarity: float
    #: The number of cuts or arms in the subproblem.
    size: int


class ProximalModel(ABC):
    """A local model of the objective, with the proximal weight that suits it.

    Examples
    --------
    >>> import branchinfo as bi
    >>> class Halving(ProximalModel):
    ...     def propose(self, centre):
    ...         if centre.value < 1e-9:
    ...             return bi.Outcome(bi.Status.CONVERGED, centre, centre.value)
    ...         return Proposal(centre.x / 2, centre.value / 2, centre.value, size=1)
    ...
    ...     def update(self, proposal, trial, ratio, serious):
    ...         pass
    ...
    ...     @bi.hookimpl
    ...     def build_model(self):
    ...         return self
    >>> bi.minimize(lambda x: abs(x[0]), [1.0], method="bundle", plugins=[Halving()]).nit
    30
    """

    @abstractmethod
    def propose(self, centre: Point) -> Proposal | Outcome:
        """The next trial point, or the end of the solve."""

    @abstractmethod
    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        """Learn from a trial and adjust the weight. After a serious step it is the centre.

        `ratio` is the actual decrease of the merit over the predicted one.
        """

    def merit(self, point: Point) -> float:
        """What a step must lower: the value, plus any penalty."""
        return point.value

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        """Another point worth trying before the step is judged. The better trial is kept."""
        return None
