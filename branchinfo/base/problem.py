"""A test problem, as packages provide it and studies take it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array


@dataclass(frozen=True)
class Problem:
    """A model with its usual start and, where it is known, its least value.

    Parameters
    ----------
    name : str
        What tables and plots call it.
    model, x0
        As for `minimize`.
    optimum : float, optional
        The best value known.
    local_minima : tuple of float, optional
        The values of other local minima that solvers are known to reach.
    bounds, constraints : optional
        As for `minimize`.

    Examples
    --------
    >>> corner = Problem("corner", lambda x: abs(x[0]) + abs(x[1]), [3, 4], 2, bounds=[(1, 9)] * 2)
    >>> corner.optimum
    2
    """

    name: str
    model: Any
    x0: Array
    optimum: float | None = None
    local_minima: tuple[float, ...] = ()
    bounds: Any = None
    constraints: Any = ()

    def random_start(self, seed: int = 0) -> Array:
        """A start drawn uniformly from [-1, 1]."""
        return np.random.default_rng(seed).uniform(-1, 1, np.size(self.x0))
