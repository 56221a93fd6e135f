"""The convex upper model of a piecewise linearisation, as linear rows and cones.

Where the objective rises with an output y_j, an upper bound on dy_j is needed, and where it falls,
an upper bound on -dy_j. Each such *copy* is a variable. The copy on an operator's convex side lies
above all of its linearised arms; the one on its concave side follows the active arm. A row refers
to the copies that match the signs of its coefficients, and only the copies that the objective or a
constraint reaches are made. The model is tight at the point.

Nodes are numbered: the copies of +dy, those of -dy, a bound on each norm component that has kinks
inside, each constraint's violation, and last a root that stands for no variable.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import entries_in
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.branch import entries_in_outputs
from branchinfo.linearisation.monotonicity import monotonicity
from branchinfo.linearisation.piecewise import Piecewise

Rows = tuple[np.ndarray, ...]
NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Shape:
    """The decisions that turn a linearisation into a convex model."""

    #: By operator: +1 if it is a maximum of its arms, -1 if a minimum, 0 if it follows one.
    orientation: Array
    #: By operator: the row that its concave side follows.
    active: Indices
    #: The 2-norms that are near enough to zero to need a cone.
    cones: Indices = field(default_factory=lambda: NONE)
    #: The switches that the step must not cross, and how far inside it must stay.
    walls: Indices = field(default_factory=lambda: NONE)
    margin: float = 0.0


class UpperModel:
    """Rows `sign * J[source] dz - target <= gap` over the variables (dx, the nodes in use)."""

    def __init__(self, form: Piecewise, shape: Shape, program: Program) -> None:
        self.form, self.shape = form, shape
        operators = form.operators
        n, m = form.n, form.m
        self.jacobian = form.jacobian
        self._row_count = form.jacobian.shape[0]
        self._in_outputs = form.in_outputs
        self.norms = np.flatnonzero(operators.kind == Kind.NORM)
        if self.norms.size:  # Away from zero, and on its concave side, a norm follows its tangent.
            self.tangents = form.branch.selection[self.norms]
            self.jacobian = sparse.vstack(
                [form.jacobian, self.tangents @ form.jacobian], format="csr"
            )
            self._in_outputs = entries_in_outputs(self.jacobian, n, self.jacobian.shape[0])
        self.components, self.loose = self._components()
        self._first_violation = 2 * m + int(self.loose.sum())
        self.root = self._first_violation + program.lbg.size
        self.violation = program.violations(form.point)
        parts = [
            *self._arm_rows(),
            *self._norm_rows(),
            *self._constraint_rows(program.lbg, program.ubg),
            self._wall_rows(),
        ]
        source, sign, target, gap = map(np.concatenate, zip(*parts, strict=True))

        self._varies = operators.kind != Kind.SWITCH
        slopes = np.flatnonzero((form.gradient[n:] != 0) & self._varies)
        in_objective = slopes + m * (form.gradient[n + slopes] < 0)
        #: The operator of each row of the Jacobian, where a constraint's does not matter.
        self._owner = np.concatenate(
            [operators.owner, np.zeros_like(program.lbg, np.intp), self.norms]
        )
        self.source, self.sign, self.target, self.gap = source, sign, target, gap
        used = self.reached(np.ones(source.size, dtype=bool))
        keep = used[target]
        self.source, self.sign = source[keep], sign[keep]
        self.target, self.gap = target[keep], gap[keep]

        #: The nodes that are variables, and each node's column.
        self.nodes = np.flatnonzero(used[:-1])
        self.column = np.full(self.root + 1, -1)
        self.column[self.nodes] = n + np.arange(self.nodes.size)
        self.size = n + self.nodes.size
        self.violation_columns = self.column[self._first_violation : self.root]
        self.cones = shape.cones[used[shape.cones]]
        self.cost = np.zeros(self.size)
        self.cost[:n] = form.gradient[:n]
        self.cost[self.column[in_objective]] = np.abs(form.gradient[n + slopes])

    def entries(self) -> tuple[Indices, Indices, Array]:
        """Return the rows' coefficients as (row, column, value)."""
        n = self.form.n
        row, column, value = _gathered(self.jacobian, self.source)
        value = value * self.sign[row]
        if (in_y := column >= n).any():
            keep = ~in_y | ((value != 0) & self._varies[np.maximum(column - n, 0)])
            row, column, value, in_y = row[keep], column[keep], value[keep], in_y[keep]
            column[in_y] = self.column[column[in_y] - n + self.form.m * (value[in_y] < 0)]
            value[in_y] = np.abs(value[in_y])
        bounded = np.flatnonzero(self.target != self.root)
        return (
            np.concatenate([row, bounded]),
            np.concatenate([column, self.column[self.target[bounded]]]),
            np.concatenate([value, np.full(bounded.size, -1.0)]),
        )

    def units(self) -> Array:
        """Return the natural size of each variable."""
        form = self.form
        of_z, of_rows = form.typical()
        of_y, of_g = of_z[form.n :], of_rows[form.operators.row_count :]
        of_nodes = np.concatenate([of_y, of_y, of_rows[self.components[self.loose]], of_g])
        units = np.concatenate([of_z[: form.n], of_nodes[self.nodes]])
        return np.where(units > 0, units, 1.0)

    def cone_rows(self) -> tuple[sparse.csr_matrix, Array, Indices, Indices]:
        """Return the cones, head first: (matrix, offset, source row or -1 for a head, norm)."""
        form = self.form
        owner = form.operators.owner[self.components]
        mine = np.isin(owner, self.cones)
        bounds = 2 * form.m + np.cumsum(self.loose) - 1
        rows, loose = self.components[mine], self.loose[mine]
        heads = self.cones.size
        row, column, value = _gathered(form.jacobian, rows[~loose])
        in_x = column < form.n
        places = (
            np.r_[
                np.arange(heads),
                heads + np.flatnonzero(loose),
                heads + np.flatnonzero(~loose)[row[in_x]],
            ],
            np.r_[self.column[self.cones], self.column[bounds[mine][loose]], column[in_x]],
        )
        values = np.r_[np.ones(heads + loose.sum()), value[in_x]]
        matrix = sparse.csr_matrix((values, places), (heads + rows.size, self.size))
        levels = form.point.rows[rows]
        offset = np.r_[form.point.y[self.cones], np.where(loose, np.abs(levels), levels)]
        source = np.r_[np.full(heads, -1), np.where(loose, -1, rows)]
        norm = np.r_[self.cones, owner[mine]]
        order = np.argsort(norm, kind="stable")
        return matrix[order], offset[order], source[order], norm[order]

    def reached(self, rows: Mask) -> Mask:
        """Return the nodes that the objective and the constraints reach through these rows."""
        form, m = self.form, self.form.m
        norms = form.operators.owner[self.components[self.loose]]
        # By the kind of target (+dy, -dy or a limit), by sign, and by row of the Jacobian.
        is_used = np.zeros((3, 2, self.jacobian.shape[0]), dtype=bool)
        if self._in_outputs[0].size:
            target = self.target[rows]
            kind = np.where(target < self._first_violation, (target >= m) & (target < 2 * m), 2)
            is_used[kind, (self.sign[rows] < 0).astype(np.intp), self.source[rows]] = True
        rise, fall, limit = is_used
        found = monotonicity(
            form.gradient[None, form.n :],
            self._in_outputs,
            self._owner,
            alike=(rise[0], fall[1]),
            opposite=(rise[1], fall[0]),
            limited=(limit[0], limit[1]),
            varies=self._varies,
        )
        violations_and_root = np.ones(self.root + 1 - self._first_violation, dtype=bool)
        return np.concatenate([*found, found.increasing[norms], violations_and_root])

    def binding(self, multipliers: Array, slacks: Array) -> Mask:
        """Return the rows that an interior-point solution holds tight, at least one per copy."""
        least = np.full(self.root + 1, np.inf)
        np.minimum.at(least, self.target, slacks)
        binding = multipliers > slacks
        least[self.target[binding]] = least[self._first_violation :] = -np.inf
        return binding | (slacks == least[self.target])

    def weights(self, multipliers: Array) -> Array:
        """Return the net multiplier of each of the model's rows."""
        net = np.bincount(self.source, self.sign * multipliers, self.jacobian.shape[0]).astype(
            float
        )
        weights, tangents = net[: self._row_count], net[self._row_count :]
        return weights + self.tangents.T @ tangents if tangents.size else weights

    def _components(self) -> tuple[Indices, Mask]:
        """Return the cones' rows, and which of them depend on other operators."""
        form = self.form
        if not self.shape.cones.size:
            return NONE, np.zeros(0, dtype=bool)
        rows = form.norm_rows[np.isin(form.operators.owner[form.norm_rows], self.shape.cones)]
        return rows, form.magnitudes[rows][:, form.n :] @ form.units[form.n :] > 0

    def _arm_rows(self) -> list[Rows]:
        form, operators = self.form, self.form.operators
        owner = operators.owner
        is_arm = operators.is_arm | (operators.kind[owner] == Kind.LINK)
        follows = np.zeros(owner.size, dtype=bool)
        follows[self.shape.active] = True
        sides = self.shape.orientation[owner] * form.usable[: owner.size]
        parts = []
        for sign in (1.0, -1.0):
            rows = np.flatnonzero(is_arm & (follows | (sides == sign)))
            with np.errstate(invalid="ignore"):
                gap = np.nan_to_num(sign * (form.point.y[owner[rows]] - form.point.rows[rows]))
            # The gap is negative where a concave side follows an arm that only nearly ties.
            gap = np.where(sides[rows] == sign, np.maximum(gap, 0.0), gap) * form.usable[rows]
            parts.append(_rows(rows, sign, owner[rows] + form.m * (sign < 0), gap))
        return parts

    def _norm_rows(self) -> list[Rows]:
        if not self.norms.size:
            return []
        m = self.form.m
        tangents = self._row_count + np.arange(self.norms.size)
        smooth = ~np.isin(self.norms, self.shape.cones)
        loose = self.components[self.loose]
        levels = self.form.point.rows[loose]
        bounds = 2 * m + np.arange(loose.size)
        return [
            _rows(tangents[smooth], 1.0, self.norms[smooth], 0.0),
            _rows(tangents, -1.0, m + self.norms, 0.0),
            *(_rows(loose, sign, bounds, np.abs(levels) - sign * levels) for sign in (1.0, -1.0)),
        ]

    def _constraint_rows(self, lbg: Array, ubg: Array) -> list[Rows]:
        first = self.form.operators.row_count
        g = self.form.point.constraints
        parts = []
        for sign, side in ((1.0, ubg), (-1.0, lbg)) if g.size else ():
            at = np.flatnonzero(np.isfinite(side))
            gap = self.violation[at] - sign * (g[at] - side[at])
            parts.append(_rows(first + at, sign, self._first_violation + at, gap))
        return parts

    def _wall_rows(self) -> Rows:
        form, walls = self.form, self.shape.walls
        rows = form.operators.row(walls, 0)
        gap = np.maximum(np.abs(form.point.rows[rows]) - self.shape.margin * form.reach[rows], 0.0)
        return _rows(rows, 1.0 - 2.0 * form.point.arms[walls], self.root, gap)


def _rows(source: Indices, *others: Any) -> Rows:
    """Return (source, sign, target, gap) as arrays of one length."""
    return source, *(np.full(source.size, v) if np.isscalar(v) else v for v in others)


def _gathered(matrix: sparse.csr_matrix, rows: Indices) -> tuple[Indices, Indices, Array]:
    """Return the entries of `matrix[rows]` as (row, column, value)."""
    row, places = entries_in(matrix, rows)
    return row, matrix.indices[places].astype(np.intp), matrix.data[places]
