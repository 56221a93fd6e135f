"""A sparse quadratic program and its solution. `libraries` and `active_set` solve it."""

from dataclasses import dataclass

from scipy import sparse

from branchinfo.base.arrays import Array, Indices


@dataclass(frozen=True)
class ConeRows:
    """`offset + matrix @ v`, cut into pieces of these sizes, has each head >= |tail|."""

    matrix: sparse.csc_matrix
    offset: Array
    sizes: Indices


@dataclass(frozen=True)
class SparseQP:
    """Minimise c'v + v'Pv/2 subject to G v <= h, A v = 0, the bounds and the cones.

    The data should be scaled so that the cost and the solution are of order one.
    """

    P: sparse.csc_matrix
    c: Array
    G: sparse.csc_matrix
    h: Array
    lower: Array
    upper: Array
    A: sparse.csc_matrix | None = None
    cones: ConeRows | None = None


@dataclass(frozen=True)
class QPSolution:
    """A minimiser and its multipliers. Those of the bounds are positive at an upper bound."""

    v: Array
    rows: Array
    bounds: Array
    cones: Array | None = None
    #: False if the solver gave up before its tolerances were met.
    accurate: bool = True
    equalities: Array | None = None
