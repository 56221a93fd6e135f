"""The field's test problems, each with its published start and its best known value.

`sets` gives their names by set:

- `"standard"`: the ten of Haarala, Miettinen and Mäkelä (2004), in any size;
- `"minimax"`, `"general"` and `"linearly-constrained"`: the 25, 25 and 15 of Lukšan and Vlček;
- `"test29"`: ten from TEST29, in any size;
- `"dc"`: the ten differences of convex functions of Joki, Bagirov, Karmitsa and Mäkelä (2017);
- `"fits"`: nine nonconvex fits to 300 data, in up to 30 variables;
- `"small"`: the 57 unconstrained problems that have a size of their own;
- `"large"`: the 13 that come in any size and are not among the standard ten.
"""

from difflib import get_close_matches
from numbers import Integral

from branchinfo import registry
from branchinfo.base.problem import Problem
from branchinfo.problems import dc, fits, general, linearly_constrained, minimax, standard, test29

__all__ = ["Problem", "get", "names", "sets"]

_SOURCES = {
    "standard": standard.PROBLEMS,
    "minimax": minimax.PROBLEMS,
    "general": general.PROBLEMS,
    "linearly-constrained": linearly_constrained.PROBLEMS,
    "test29": test29.PROBLEMS,
    "dc": dc.PROBLEMS,
    "fits": fits.PROBLEMS,
}
_OURS = {name: build for source in _SOURCES.values() for name, build in source.items()}
_LARGE = (*test29.PROBLEMS, *dc.PROBLEMS.scalable_names)
_SMALL = tuple(n for n in (*minimax.PROBLEMS, *general.PROBLEMS, *dc.PROBLEMS) if n not in _LARGE)

#: The problems' names, by the name of their set.
sets: dict[str, tuple[str, ...]] = {
    **{name: tuple(source) for name, source in _SOURCES.items()},
    "small": _SMALL,
    "large": _LARGE,
}


def names() -> list[str]:
    """The names that `get` knows: ours, and those that installed packages add.

    Examples
    --------
    >>> names()[:2]
    ['maxq', 'mxhilb']
    """
    return list(_OURS | registry.installed().problems)


def members(name: str) -> tuple[str, ...]:
    """The names in a set, or a problem's own name alone."""
    return sets[name] if name in sets and name not in names() else (name,)


def get(name: str, n: int = 50) -> Problem:
    """A test problem.

    Parameters
    ----------
    name : str
        One of `names()`.
    n : int
        The number of variables. A problem that has a size of its own ignores it.

    Examples
    --------
    >>> get("chained_cb3_1", n=11).optimum
    20.0
    >>> get("shor").x0
    array([0., 0., 0., 0., 1.])
    """
    # A package keeps a name that it gave, unless that is one of the standard ten.
    known = _OURS | registry.installed().problems | standard.PROBLEMS
    if name in sets and name not in known:
        raise ValueError(f"{name!r} is a set of problems: {', '.join(sets[name])}. Choose one.")
    if (
        name not in known
        and (near := get_close_matches(str(name), [*known, *sets], 1))
        and near[0] in sets
    ):
        raise ValueError(f"Unknown problem {name!r}. Did you mean the set {near[0]!r}?")
    build = registry.look_up("problem", name, known)
    if not isinstance(n, Integral) or n < 2:
        raise ValueError(f"A test problem needs a whole number n of at least 2, not {n!r}.")
    return build(int(n))
