"""Vectors in general position, which are the same in every run whatever its seed."""

import functools

import numpy as np

from branchinfo.base.arrays import Array


@functools.lru_cache(maxsize=8)
def generic(count: int, size: int) -> Array:
    """`count` read-only vectors, whose entries have mixed signs and sizes from 1/2 to 1."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (count, size))
    vectors = draws + np.copysign(0.5, draws)
    vectors.flags.writeable = False
    return vectors
