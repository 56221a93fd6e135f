"""The contract between a host for smooth programs, such as Ipopt, and what it is given to solve."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point

T = TypeVar("T")


@dataclass(frozen=True)
class SparseFunction:
    """A function that returns a sparse matrix's entries, in the order of its `pattern`."""

    entries: Callable[..., Array]
    pattern: sparse.coo_matrix


@dataclass(frozen=True)
class Functions:
    """An objective and constraints of a vector z that begins with x, and their derivatives."""

    #: z -> the objective, followed by the constraints.
    values: Callable[[Array], Array]
    gradient: Callable[[Array], Array]
    jacobian: SparseFunction
    #: (z, weights) -> the lower triangle of the Hessian of weights @ values, if there is one.
    hessian: SparseFunction | None


@dataclass(frozen=True)
class SmoothProgram:
    """Minimise from `start`, with (lower, upper) `bounds` on z and `limits` on the constraints."""

    functions: Functions
    start: Array
    bounds: tuple[Array, Array]
    limits: tuple[Array, Array]


#: Yields programs, is sent the z that each one ended at, and returns the point reached.
Programs = Generator[SmoothProgram, Array, "Point"]


def remembering_last(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Return the function with a cache for one z, as a host asks for a result part by part."""
    # The function gets a copy, as the host may overwrite its own z.
    cached = lru_cache(maxsize=1)(lambda key: function(np.frombuffer(key).copy()))
    return lambda z: cached(np.asarray(z, dtype=float).tobytes())
