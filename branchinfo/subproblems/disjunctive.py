"""A linear program over slacks, of which one in each group must be zero."""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from branchinfo.base.arrays import Array, Indices
from branchinfo.subproblems.libraries import solve_lp

#: A slack above this is not zero. HiGHS takes a binary variable within 1e-6 for whole.
OPEN = 1e-5
#: The search is bounded by nodes and not by time, so that runs repeat.
NODES = 500
#: Any clear descent will do, so the search stops at this value, for costs of order one.
TARGET = -0.1
#: The free variables are boxed, so that rounding in the rows cannot be made to count.
BOX = 1e4


class LeastSum(NamedTuple):
    """The best point that was found, if any, and a lower `bound` on the value."""

    v: Array | None
    slacks: Array
    value: float
    bound: float


def least_sum(
    costs: Array,
    slacks: sparse.csr_matrix,
    equalities: sparse.csr_matrix,
    groups: Indices,
    seconds: float = math.inf,
) -> LeastSum:
    """Return the least costs @ s, where s = slacks @ v lies in [0, 1] and equalities @ v = 0.

    Among the slacks with one number in `groups`, one is zero; -1 stands for no group.

    Parts that share no variable are independent. One with no negative cost stays at zero, and each
    that has groups is searched by itself, as a joint search would multiply their nodes.
    """
    count, size = slacks.shape
    grouped = np.flatnonzero(groups >= 0)
    ties = sparse.csr_matrix(
        (1.0 + 0 * grouped, (grouped, groups[grouped])), (count, groups.max(initial=0) + 1)
    )
    rows = sparse.bmat([[slacks, ties], [equalities, None]], "csr")
    rows.eliminate_zeros()
    parts = connected_components(sparse.bmat([[None, rows], [rows.T, None]]), directed=False)[1]
    of_slacks, of_equalities, of_v, _ = np.split(
        parts, np.cumsum([count, equalities.shape[0], size])
    )
    falling = np.unique(of_slacks[costs < 0])
    is_searched = np.isin(falling, of_slacks[grouped])
    total = LeastSum(np.zeros(size), np.zeros(count), 0.0, 0.0)
    deadline = perf_counter() + seconds
    for chosen in [falling[~is_searched], *falling[is_searched, None]]:
        if not chosen.size:
            continue
        own, held, used = (np.isin(each, chosen) for each in (of_slacks, of_equalities, of_v))
        left = max(deadline - perf_counter(), 0.0)
        found = _joint(
            costs[own], slacks[own][:, used], equalities[held][:, used], groups[own], left
        )
        if found.v is not None and total.v is not None:
            total.v[used], total.slacks[own] = found.v, found.slacks
        total = total._replace(value=total.value + found.value, bound=total.bound + found.bound)
    return total


def _joint(
    costs: Array,
    slacks: sparse.csr_matrix,
    equalities: sparse.csr_matrix,
    groups: Indices,
    seconds: float,
) -> LeastSum:
    """Solve the program of `least_sum` as a whole."""
    count, size = slacks.shape
    grouped = np.flatnonzero(groups >= 0)
    names, group = np.unique(groups[grouped], return_inverse=True)
    own = np.arange(grouped.size)
    ones = np.ones(grouped.size)
    # The variables are v, s, and for each grouped slack a binary one that holds it at zero.
    blocks = [
        [slacks, -sparse.identity(count), sparse.csr_matrix((count, own.size))],
        [equalities, None, None],
        [
            None,
            sparse.csr_matrix((ones, (own, grouped)), (own.size, count)),
            sparse.diags(ones, shape=(own.size,) * 2),
        ],
        [None, None, sparse.csr_matrix((ones, (group, own)), (names.size, own.size))],
    ]
    zeros = np.zeros(count + equalities.shape[0])
    is_free = np.arange(size + count + own.size) < size
    found = solve_lp(
        np.r_[np.zeros(size), costs, 0 * ones],
        sparse.bmat(blocks, "csc"),
        (np.r_[zeros, 0 * ones, np.ones(names.size)], np.r_[zeros, ones, np.ones(names.size)]),
        (np.where(is_free, -BOX, 0.0), np.where(is_free, BOX, 1.0)),
        whole=own.size,
        nodes=NODES,
        target=TARGET,
        seconds=seconds,
    )
    if found is None:
        return LeastSum(None, np.zeros(count), 0.0, -math.inf)
    return LeastSum(found.v[:size], found.v[size : size + count], found.value, found.bound)
