"""A smooth conic program, as an interior-point method sees it.

Minimise f(z) subject to c(z) + s = 0, where s begins with a vector in the `cones` and ends with a
zero for each equality. Its Lagrangian is f + duals @ c.

So an inequality is c_i(z) <= 0, with a dual of at least zero. A nonsmooth model gets this form from
`linearisation.epigraph`: the *output* t of a maximum is an entry of z, and each of its arguments a,
an *arm*, gives the row a - t. The cone |r| <= t has the *head* t and the *tail* r.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.encoder import Point
from branchinfo.base.hint import Hint
from branchinfo.base.patterns import Triangle
from branchinfo.subproblems.cones import Cones
from branchinfo.subproblems.newton import NewtonSystem


class Values(NamedTuple):
    """f and c at `z`, and their derivatives."""

    z: Array
    objective: float
    gradient: Array
    rows: Array
    jacobian: sparse.csr_matrix
    transpose: sparse.csc_matrix


class Iterate(NamedTuple):
    """A primal-dual point. `slacks` are those of the inequalities."""

    values: Values
    slacks: Array
    duals: Array


class Errors(Protocol):
    """What a host's stopping test reads. `linearisation.optimality` has the formulas."""

    #: The backward error of stationarity, and the sum of dual times slack.
    error: float
    complementarity: float
    #: By entry of z: the Lagrangian's gradient, and the entry's natural size.
    residual: Array
    units: Array

    def value_scale(self, value: float, tol: float) -> float:
        """What an error in the objective's `value` is relative to."""


class Homotopy(Protocol):
    """What makes a program one of a family, which tends to the model as `remaining` tends to 0."""

    #: It starts at 1, and the host lowers it. Values from before a change must be evaluated again.
    remaining: float
    #: It multiplies the smoothed widths. The paired ones grow as it falls, as they are a
    #: relaxation.
    blur: float
    #: What `learn` has estimated, for a host that goes back to an earlier iterate.
    shares: Array | None
    #: False if some operators are smoothed without shares, so that narrow levels are hard.
    has_shares: bool

    def learn(self, z: Array, reached: Array) -> None:
        """Take note of a step, which makes the next Hessian that of a primal-dual method."""

    def identify(self, duals: Array | None) -> None:
        """Stop smoothing the kinks that these duals press on their concave side. None undoes it."""


class ConicProgram(ABC):
    """Minimise f(z) subject to c(z) + s = 0, for s in the `cones`. z begins with the model's x.

    Examples
    --------
    >>> import branchinfo as bi
    >>> from branchinfo.plugins.epigraphs import Epigraphs
    >>> class Rows:
    ...     @bi.hookimpl
    ...     def finish(self, run, result):
    ...         result.rows = run.conic_program(run.best, structured=False).first.rows.size
    >>> bi.minimize(abs, [1.0], method="barrier", plugins=[Epigraphs(), Rows()]).rows
    2
    """

    n: int
    cones: Cones
    #: c is linear and f is quadratic, so that Newton's model is exact. It `is_convex` if, besides,
    #: the Hessian is diagonally dominant; other convex programs are not recognised.
    is_quadratic: bool
    is_convex: bool
    #: By row: the entry of z that can be moved to slacken it, and the sign of that move. It is the
    #: output of an arm's operator or a cone's head, and -1 for any other row.
    outputs: Indices
    sides: Array
    #: By row: the variable that it bounds or fixes, or -1.
    bounded: Indices
    #: Some operator follows its active arm, so that f or c is not smooth.
    has_kinks: bool
    #: It has such kinks, which matter, and no curvature: Newton's method could only zigzag.
    is_piecewise_linear: bool
    #: Only a host that asked for a homotopy can get one.
    homotopy: Homotopy | None = None
    #: The values at some z, which show the Jacobian's pattern, and the Hessian's pattern.
    first: Values
    triangle: Triangle

    @property
    @abstractmethod
    def system(self) -> NewtonSystem:
        """The Newton system of this program."""

    @abstractmethod
    def z_at(self, point: Point) -> Array:
        """The z of an evaluated point, with every output on its arms."""

    @abstractmethod
    def is_flat_at(self, point: Point) -> bool:
        """Whether a point is feasible, and the objective has no slope there in any entry of z."""

    @abstractmethod
    def is_feasible(self, point: Point, values: Values, feastol: float) -> bool:
        """Whether the model's constraints hold to `feastol`, or to rounding in these values."""

    @abstractmethod
    def completed(self, dz: Array) -> Array:
        """A move with the outputs u = A x of the data matrices set from their inputs, in place."""

    @abstractmethod
    def duals_of(self, multipliers: Array) -> Array:
        """Return the duals, from the multipliers of the constraints and then of the bounds."""

    def multipliers(self, duals: Array) -> dict[str, Array]:
        """Return `lam_x` and `lam_g`, as in CasADi. Only a program with a homotopy needs this."""
        raise NotImplementedError

    @abstractmethod
    def hint(self, duals: Array) -> Hint:
        """What the certificate can use."""

    @abstractmethod
    def evaluate(self, z: Array) -> Values:
        """Entries that are not finite mean that `z` is outside the domain."""

    @abstractmethod
    def hessian(self, z: Array, duals: Array, of_objective: float = 1.0) -> Array:
        """The entries of the Lagrangian's, in the order of `triangle`."""

    @abstractmethod
    def residual(self, values: Values, duals: Array) -> Array:
        """The Lagrangian's gradient, with its slopes in u = A x passed on to x."""

    @abstractmethod
    def units(self, z: Array) -> Array:
        """The natural size of each entry."""

    @abstractmethod
    def optimality(self, values: Values, duals: Array, hessian: Array) -> Errors:
        """How far these duals are from making the point optimal."""
