"""What a host is, and the values that hosts and plugins hand each other.

A host is a complete solver that calls hooks at its decisions. With no plugin it is the plain
method. It reaches the model only through the `Run` that it is given.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from branchinfo.base.arrays import RESOLVED, Array
from branchinfo.base.encoder import Code, Point
from branchinfo.base.hint import Hint
from branchinfo.result import Status
from branchinfo.run import Run

#: A step of this share of a ball's radius stays inside the ball, whatever the rounding.
INSIDE = 0.99
#: No search shortens its first step by more than this.
SHORTEST = 1e-18


@dataclass(frozen=True)
class Outcome:
    """How a host ended. `CONVERGED` claims that `point` passed a stationarity test.

    Examples
    --------
    >>> Outcome(Status.STALLED, message="No step descends.").point is None
    True
    """

    status: Status
    #: None stands for the best point that was evaluated.
    point: Point | None = None
    stationarity: float = math.nan
    #: Empty stands for the status's usual message.
    message: str = ""
    #: For the certificate, where that judges the point.
    hint: Hint | None = None


@dataclass(frozen=True)
class Capabilities:
    """What a plugin lets its stage do, as it declares by the hook `declare_capabilities`.

    Examples
    --------
    >>> Capabilities(handles_constraints=True).goes_on_from_descent
    False
    """

    #: The host then takes bounds and constraints as they are, and is given no penalty.
    handles_constraints: bool = False
    #: The certificate judges where the host ends, and the host goes on from any descent.
    goes_on_from_descent: bool = False
    #: False if no stage of the method is to evaluate second derivatives.
    second_derivatives: bool = True


@dataclass(frozen=True)
class Bundle:
    """Finite `gradients`, one a row, and the evaluated `points` that they belong to.

    Examples
    --------
    >>> import branchinfo as bi
    >>> import numpy as np
    >>> encoder = bi.encode(lambda x: abs(x[0]), n=1)
    >>> points = [encoder.evaluate([1e-9]), encoder.evaluate([-1e-9])]
    >>> Bundle(np.array([encoder.gradient(point) for point in points]), points).gradients.ravel()
    array([ 1., -1.])
    """

    gradients: Array
    points: Sequence[Point]
    #: The branches that need no further point. None if a trial point would not join the bundle.
    codes: Container[Code] | None = None
    #: How far below the centre each gradient's plane passes, if its point does not tell.
    errors: Array | None = None


@dataclass(frozen=True)
class Line:
    """The points `centre.x + step * direction`, and what a host asks of a step along them.

    Examples
    --------
    >>> import branchinfo as bi
    >>> import numpy as np
    >>> line = Line(bi.Point(np.array([3.0]), 3.0, code=0), direction=np.array([-1.0]), rate=1.0)
    >>> line.at(2.0), line.accepts(2.0, value=1.0), line.accepts(8.0, value=5.0)
    (array([1.]), True, False)
    """

    centre: Point
    #: Of length 1, so that steps are distances.
    direction: Array
    #: The predicted decrease per unit of step, which is positive.
    rate: float
    #: The step to try first.
    first: float = 1.0
    #: The share of the predicted decrease that a step must achieve.
    decrease: float = 1e-4
    #: The factor that shortens a refused step.
    backtrack: float = 0.5
    #: True if the only steps allowed are `first` times a power of `backtrack`.
    geometric: bool = False
    #: The radius of the ball that the direction's bundle came from, and that bundle's `codes`.
    radius: float = 0.0
    codes: Container[Code] | None = None
    #: True if the host has had a piecewise-linear model, to which whole branch codes add nothing.
    is_modelled: bool = False

    def at(self, step: float) -> Array:
        """The point that a step leads to."""
        return self.centre.x + step * self.direction

    def accepts(self, step: float, value: float) -> bool:
        """Whether a step with this value passes the Armijo test."""
        return self.centre.value - value > self.decrease * step * self.rate

    @property
    def shortest(self) -> float:
        """The step below which rounding hides the move or the decrease."""
        blur = max(float(abs(self.centre.x).max()), abs(self.centre.value) / self.rate)
        return max(RESOLVED * blur, SHORTEST * self.first)


class Host(ABC):
    """A solver. Make it a frozen dataclass: its fields are its options, and `tol` is usual.

    Examples
    --------
    >>> import branchinfo as bi
    >>> class Halving(bi.Host):
    ...     tests_its_answer = False  # So the certificate judges it.
    ...
    ...     def solve(self, run, start):
    ...         for _ in range(60):
    ...             run.end_iteration(run.evaluate(run.centre.x / 2))
    ...         return bi.Outcome(bi.Status.STALLED, run.centre)
    >>> bi.minimize(lambda x: abs(x[0]), [1.0], method=Halving()).proven
    True
    """

    #: True if it reads `run.program`'s bounds and constraints. If not, it is given a penalty.
    handles_constraints: ClassVar[bool] = False
    #: False if it has no stationarity test: `certify` judges its point, whatever it claims.
    tests_its_answer: ClassVar[bool] = True
    #: The hooks at which it asks for a decision, if it says so. `augment` then warns of a plugin
    #: that would never be asked.
    decisions: ClassVar[tuple[str, ...] | None] = None

    @abstractmethod
    def solve(self, run: Run, start: Point) -> Outcome:
        """Minimise from `start`, calling `run.end_iteration` once per iteration."""

    def check_installed(self) -> None:
        """Raise `ImportError` if a package that this host needs is missing."""
        return

    def for_branches(self) -> Self:
        """Return this host with the settings that suit branch information, for `augment`."""
        return self
