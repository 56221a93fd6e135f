"""What a host is, and the values that hosts and plugins hand each other.

A host is a complete solver that calls hooks at its decisions. With no plugin it is the plain
method. It reaches the model only through the `Run` that it is given.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from branchinfo.result import Status

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run


@dataclass(frozen=True)
class Outcome:
    """How a host ended. `CONVERGED` claims that `point` passed a stationarity test."""

    status: Status
    #: None stands for the best point that was evaluated.
    point: Point | None = None
    stationarity: float = math.nan
    #: Empty stands for the status's usual message.
    message: str = ""


class Host(ABC):
    """A solver. Make it a frozen dataclass: its fields are its options, and `tol` is usual."""

    #: True if it reads `run.program`'s bounds and constraints. If not, it is given a penalty.
    handles_constraints: ClassVar[bool] = False

    @abstractmethod
    def solve(self, run: Run, start: Point) -> Outcome:
        """Minimise from `start`, calling `run.end_iteration` once per iteration."""

    def for_branches(self) -> Self:
        """This host as `augment` should use it, where other settings suit branch information."""
        return self
