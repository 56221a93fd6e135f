"""The piecewise-linear model, and what goes in and out of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.factor import Factor
from branchinfo.host import Bundle


class Planes(NamedTuple):
    """The function max(0, max_i gradients[i] @ d - errors[i]), where no error is negative.

    Examples
    --------
    >>> hinge = Planes(gradients=np.array([[2.0]]), errors=np.array([1.0]))  # max(0, 2 d - 1)
    >>> hinge.gradients @ [3.0] - hinge.errors
    array([5.])
    """

    gradients: Array
    errors: Array


@dataclass(frozen=True)
class Step:
    """The minimiser of a model plus the host's quadratic term.

    Examples
    --------
    >>> step = Step(np.array([3.0, 4.0]), np.array([0.6, 0.8]), 1.5, np.ones(1), np.zeros(0))
    >>> step.length, round(step.error, 9)
    (5.0, 0.5)
    """

    direction: Array
    #: inv(F) @ direction. Its length is that of the aggregate gradient in the metric.
    scaled: Array
    #: What the model predicts, without the quadratic term: `|scaled|^2` plus the aggregate error.
    decrease: float
    #: Each arm's share of its operator. Together they define a joint branch.
    shares: Array
    #: The multipliers of the `Planes` that were added.
    plane_weights: Array

    @property
    def length(self) -> float:
        """The length of the direction."""
        return float(np.sqrt(self.direction @ self.direction))

    @property
    def error(self) -> float:
        """How far below the centre the combination of tangents passes."""
        return max(self.decrease - float(self.scaled @ self.scaled), 0.0)


class LinearModel(ABC):
    """The model at one point. None of its methods evaluates anything.

    Examples
    --------
    >>> import branchinfo as bi
    >>> class ProximalPoint(bi.Host):
    ...     tests_its_answer = False
    ...
    ...     def solve(self, run, start):
    ...         for _ in range(5):
    ...             model = run.hook.linearise(run=run, point=run.centre)
    ...             step = model.minimise(Factor.of_weight(0.5))
    ...             run.end_iteration(run.evaluate(run.centre.x + step.direction), model.size)
    ...         return bi.Outcome(bi.Status.STALLED, run.centre)
    >>> bi.augment(ProximalPoint(), finish=False)(lambda x: abs(x).sum(), [3.0, -1.0]).proven
    True
    """

    centre: Point
    #: The gradient of the branch that is active there.
    gradient: Array
    #: The number of arms.
    size: int
    #: False if the function may have a kink or a jump that the model lacks or overstates.
    has_all_kinks: bool
    #: True if it would not pay yet, and so gives no step. Go on without it, and ask again in each
    #: iteration.
    is_postponed: bool = False

    @abstractmethod
    def minimise(
        self, factor: Factor, planes: Planes | None = None, trial: Point | None = None
    ) -> Step | None:
        """The step for this factor F, with `planes` added. None if there is none to be had.

        With a `trial`, each tangent is first shifted to be exact there. That is the second-order
        correction, which bends a step back onto the curved kinks that it has left.
        """

    @abstractmethod
    def joint_branch(self, shares: Array) -> tuple[float, Array]:
        """The value and the gradient here of the smooth function that mixes the arms so.

        It is the Lagrangian of a step, and the change in its gradient is the curvature that the
        model lacks. Shares from the model at another point may be used.
        """

    @abstractmethod
    def bundle(self, radius: float) -> Bundle | None:
        """The shortest combination of the gradients of the branches that meet within `radius`."""

    @abstractmethod
    def is_regular(self, radius: float) -> bool:
        """Whether every kink within `radius` is convex. If not, claim nothing from the model."""
