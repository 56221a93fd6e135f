"""The step model with constraints, cones and walls, and its numbers at one point.

An operator's convex side gets all of its arms, and its concave side the active one. A norm follows
its tangent, unless it is near zero: then it gets a cone, with a bound on each of its *loose* parts,
which have kinks inside. Each constraint's violation is a limit. The last limit, the *root*, has no
variable, and so its rows are hard: the *walls*, which keep the step on one side of a switch.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import added_up, entries_in, rows_of
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.entries import Entries
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.step_model import NONE, Inequalities, StepModel

Rows = tuple[np.ndarray, ...]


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


class ConstrainedStepModel(StepModel):
    """Its rows are `side * J[row] dz - t[target] <= gap`, and its variables are dx and then t."""

    def __init__(self, form: Piecewise, shape: Shape, program: Program) -> None:
        self.form, self.shape, self.jacobian = form, shape, form.jacobian
        operators, n = form.operators, form.n
        self._row_count = form.jacobian.shape[0]
        self.norms = np.flatnonzero(operators.kind == Kind.NORM)
        if self.norms.size:
            self.tangents = form.branch.selection[self.norms]
            self.jacobian = sparse.vstack([form.jacobian, self.tangents @ form.jacobian], "csr")
        self.components, self.loose = self._components()
        self._first_violation = 2 * form.m + int(self.loose.sum())
        self.root = self._first_violation + program.lbg.size
        self.violation = program.violations(form.point)
        groups = [
            *self._arm_rows(),
            *self._norm_rows(),
            *self._constraint_rows(program.lbg, program.ubg),
            self._wall_rows(),
        ]
        *asked, gap = map(np.concatenate, zip(*groups, strict=True))
        columns = self.jacobian.indices.astype(np.intp)
        every = Entries(rows_of(self.jacobian), columns, np.arange(columns.size))
        in_y = every.selected(columns >= n)
        super().__init__(
            operators,
            every.selected(columns < n),
            in_y._replace(column=in_y.column - n),
            np.sign(self.jacobian.data[in_y.source]),
            form.gradient[n:],
            Inequalities(*asked),
            parts=operators.owner[self.components[self.loose]],
            limits=program.lbg.size + 1,
        )
        self.gap = gap[self.kept]
        #: By target: the column of its variable.
        self.column = n + self.place
        self.size = n + self.bounded.size - 1
        self.violation_columns = self.column[self._first_violation : self.root]
        self.cones = shape.cones[np.isin(shape.cones, self.bounded)]
        self.cost = np.append(form.gradient[:n], self.costs(form.gradient[n:])[:-1])

    def entries(self) -> tuple[Indices, Indices, Array]:
        """Return the rows' coefficients as (row, column, value)."""
        n, values, step, bounds = self.form.n, self.jacobian.data, self.in_step, self.in_bounds
        soft = np.flatnonzero(self.target != self.root)
        coefficients = self.signs * values[step.source], np.abs(values[bounds.source])
        return (
            np.concatenate([step.row, bounds.row, soft]),
            np.concatenate([step.column, n + bounds.column, n + self.bound[soft]]),
            np.concatenate([*coefficients, np.full(soft.size, -1.0)]),
        )

    def units(self) -> Array:
        """Return the natural size of each variable."""
        form = self.form
        of_z, of_rows = form.typical()
        of_y, of_g = of_z[form.n :], of_rows[form.operators.row_count :]
        of_targets = np.concatenate([of_y, of_y, of_rows[self.components[self.loose]], of_g])
        units = np.concatenate([of_z[: form.n], of_targets[self.bounded[:-1]]])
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

    def binding(self, multipliers: Array, slacks: Array) -> Mask:
        """Return the rows that an interior-point solution holds tight, at least one per bound."""
        least = np.full(self.root + 1, np.inf)
        np.minimum.at(least, self.target, slacks)
        binding = multipliers > slacks
        least[self.target[binding]] = least[self._first_violation :] = -np.inf
        return binding | (slacks == least[self.target])

    def weights(self, multipliers: Array) -> Array:
        """Return the net multiplier of each of the model's rows."""
        net = added_up(self.row, self.side * multipliers, self.jacobian.shape[0])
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


def _rows(row: Indices, *others: Any) -> Rows:
    """Return (row, side, target, gap) as arrays of one length."""
    return row, *(np.full(row.size, v) if np.isscalar(v) else v for v in others)


def _gathered(matrix: sparse.csr_matrix, rows: Indices) -> tuple[Indices, Indices, Array]:
    """Return the entries of `matrix[rows]` as (row, column, value)."""
    row, places = entries_in(matrix, rows)
    return row, matrix.indices[places].astype(np.intp), matrix.data[places]
