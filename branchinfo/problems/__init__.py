"""Test problems: the ten of Haarala, Miettinen and Mäkelä (2004), and any that packages add."""

from numbers import Integral

from branchinfo import registry
from branchinfo.problems.catalogue import CATALOGUE, Problem

__all__ = ["Problem", "get", "names"]


def names() -> list[str]:
    """The names that `get` knows."""
    return list(CATALOGUE | registry.installed().problems)


def get(name: str, n: int = 50) -> Problem:
    """A problem with `n` variables.

    >>> get("chained_cb3_1", n=11).optimum
    20.0
    """
    build = registry.look_up("problem", name, registry.installed().problems | CATALOGUE)
    if not isinstance(n, Integral) or n < 2:
        raise ValueError(f"A test problem needs a whole number n of at least 2, not {n!r}.")
    return build(int(n))
