"""The problems' data, from `tables.toml`."""

import functools
import tomllib
from importlib.resources import files

import numpy as np

from branchinfo.base.arrays import Array


def table(name: str) -> Array:
    """A matrix, which has one row if the data are a list."""
    return np.array(_tables()[name], dtype=float, ndmin=2)


@functools.cache
def _tables() -> dict[str, list]:
    return tomllib.loads(files(__package__).joinpath("tables.toml").read_text("utf-8"))
