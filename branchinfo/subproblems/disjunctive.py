"""A linear program over slacks, of which one in each group must be zero. HiGHS solves it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.interrupts import is_pending, raise_if_pending

#: A slack above this is not zero. HiGHS takes a binary variable within 1e-6 for whole.
OPEN = 1e-5
#: The search is bounded by nodes and not by time, so that runs repeat.
NODES = 500
#: Any clear descent will do, so the search stops at this value, for costs of order one.
TARGET = -0.1
#: The free variables are boxed, so that rounding in the rows cannot be made to count.
FAR = 1e4


class Least(NamedTuple):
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
) -> Least:
    """Minimise costs @ s, where s = slacks @ v lies in [0, 1] and equalities @ v = 0.

    Among the slacks with one number in `groups`, one is zero; -1 stands for no group.
    """
    (count, size), grouped = slacks.shape, np.flatnonzero(groups >= 0)
    names, group = np.unique(groups[grouped], return_inverse=True)
    own, ones = np.arange(grouped.size), np.ones(grouped.size)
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
    highs = _loaded(
        np.r_[np.zeros(size), costs, 0 * ones],
        sparse.bmat(blocks, "csc"),
        (np.r_[zeros, 0 * ones, np.ones(names.size)], np.r_[zeros, ones, np.ones(names.size)]),
        (np.where(is_free, -FAR, 0.0), np.where(is_free, FAR, 1.0)),
        size + count,
    )
    for name, value in {
        "mip_max_nodes": NODES,
        "objective_target": TARGET,
        "time_limit": seconds,
    }.items():
        highs.setOptionValue(name, value)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(is_pending()))
    highs.run()
    raise_if_pending()
    info, solution = highs.getInfo(), highs.getSolution()
    if not solution.value_valid:
        return Least(None, np.zeros(count), 0.0, -math.inf)
    found, value = np.array(solution.col_value), info.objective_function_value
    is_optimal = highs.modelStatusToString(highs.getModelStatus()) == "Optimal"
    bound = info.mip_dual_bound if own.size else value if is_optimal else -math.inf
    return Least(found[:size], found[size : size + count], value, bound)


def _loaded(
    costs: Array,
    rows: sparse.csc_matrix,
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    continuous: int,
) -> Any:
    """A silent solver with this program, whose variables after the `continuous` ones are whole."""
    import highspy  # Not SciPy's copy, which prints to standard output. Few solves need it.

    program, kinds = highspy.HighsLp(), highspy.HighsVarType
    program.num_row_, program.num_col_ = rows.shape
    program.col_cost_, (program.col_lower_, program.col_upper_) = costs, bounds
    program.row_lower_, program.row_upper_ = limits
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
    if whole := costs.size - continuous:
        program.integrality_ = [kinds.kContinuous] * continuous + [kinds.kInteger] * whole
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(program)
    return highs
