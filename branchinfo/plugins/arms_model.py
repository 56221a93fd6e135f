"""The `LinearModel` of a graph: one Jacobian gives the tangent of every arm of every operator."""

from __future__ import annotations

import math
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.factor import Factor
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import added_up
from branchinfo.base.reach import units_and_reach
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.encoding.operators import Kind
from branchinfo.host import Bundle
from branchinfo.linear_model import LinearModel, Planes, Step
from branchinfo.linearisation.apexes import Apexes, plain_norms
from branchinfo.linearisation.arm_sources import GraphSource, Slopes, source_of
from branchinfo.linearisation.entries import DEEP, Entries, Pattern
from branchinfo.linearisation.merger import Merger, can_merge
from branchinfo.linearisation.step_model import Inequalities, StepModel
from branchinfo.linearisation.step_qp import StepQP, StepQPSolution
from branchinfo.plugins.near_arms import NearArms, is_crowded
from branchinfo.subproblems.proximal import ProximalQP

#: The most nested operators per variable for which a model is worth its QP, and the number
#: that is always worth it.
NESTED_PER_VARIABLE, FEW_NESTED = 10, 1000
#: Norms get more arms up to this many times, while they lack this share of the predicted decrease.
APEX_ROUNDS, LACKING = 8, 0.2


class Arms:
    """What the models of one solve share: the pattern, the step model and the QP solvers."""

    def __init__(self, source: GraphSource) -> None:
        self.source, self.operators = source, source.operators
        self.step_qp, self.bundle_qp = ProximalQP(source.ledger), ProximalQP(source.ledger)
        kind = self.operators.kind
        self.has_switches = bool((kind == Kind.SWITCH).any())
        self.norm_rows = np.flatnonzero(kind[self.operators.owner] == Kind.NORM)
        self.is_off = False
        self._point: Point | None = None
        self._model: ArmsModel | None = None
        #: Digests of the branches at which a model was made.
        self.branches: set[int] = set()
        self._pattern: Pattern | None = None
        self._signs: tuple[object, ...] = ()

    @classmethod
    def of(cls, encoder: Encoder, ledger: Ledger) -> Arms | NearArms | None:
        """Return what the models share, or None if the encoder shows no operators."""
        if is_crowded(encoder):
            return NearArms(cast("GraphEncoder", encoder), ledger)
        source = source_of(encoder, ledger)
        return None if source is None else cls(source)

    def model(self, point: Point) -> ArmsModel | None:
        """The model at a point, if it is finite."""
        if self.is_off:
            return None
        if point is not self._point:
            slopes = self.source.slopes(point)
            model = slopes and ArmsModel(self, point, slopes)
            self._point, self._model = point, model if model and model.is_finite else None
            if model:
                self.branches.add(hash(model.values.arms.tobytes()))
        return self._model

    def pattern(self, jacobian: sparse.csr_matrix) -> Pattern:
        """The last one, if that fits."""
        if self._pattern is None or not self._pattern.fits(jacobian):
            self._pattern = Pattern(self.operators, jacobian)
        return self._pattern

    def step_model(
        self, pattern: Pattern, entries: Array, slopes: Array
    ) -> tuple[StepModel, Merger | None]:
        """Return it for the Jacobian's entries and the objective's slopes in y, with its merger.

        It has every arm on both sides, so that it serves every branch. A norm's rows add up to one
        inequality, its tangent.
        """
        row_signs, objective_signs = np.sign(entries[pattern.in_y.source]), np.sign(slopes)
        signs = pattern, row_signs.tobytes(), objective_signs.tobytes()
        if signs != self._signs:
            operators, owner = self.operators, self.operators.owner
            heads = np.arange(owner.size)
            heads[self.norm_rows] = operators.row(owner[self.norm_rows], 0)
            is_link = operators.kind[owner] == Kind.LINK
            is_norm = (operators.kind[owner] == Kind.NORM) & (operators.arm == 0)
            rows = np.flatnonzero(operators.is_arm | is_link | is_norm)
            asked = Inequalities(
                np.concatenate([rows, rows]),
                np.repeat([1.0, -1.0], rows.size),
                np.concatenate([owner[rows], operators.count + owner[rows]]),
            )
            in_x, in_y = (e._replace(row=heads[e.row]) for e in (pattern.in_x, pattern.in_y))
            model = StepModel(operators, in_x, in_y, row_signs, objective_signs, asked)
            self._signs, self._step_model = (
                signs,
                (model, Merger(model) if can_merge(model) else None),
            )
        return self._step_model


class ArmsModel(LinearModel):
    """A switch keeps its side unless it makes a hinge.

    A step's shares may be followed by the mixtures of the norms that it holds at their apexes.
    """

    def __init__(self, arms: Arms, point: Point, slopes: Slopes) -> None:
        self._arms, self.centre, self.values = arms, point, arms.source.values(point)
        self._operators = operators = arms.operators
        self._n, self.size = point.x.size, operators.row_count
        first, self._orientation, self._hinges = slopes
        self._pattern = pattern = arms.pattern(first.jacobian)
        self._in_x, self._in_y = pattern.in_x, pattern.in_y
        self._slopes, self._entries = pattern.values(first)
        chosen = self.values.arms.astype(np.intp)
        if arms.has_switches:
            chosen = np.minimum(chosen, operators.width - 1)
        #: The shares of the active branch.
        self._active = np.zeros(self.size)
        self._active[operators.row(np.arange(operators.count), chosen)] = 1.0
        self._active[arms.norm_rows] = 1.0
        #: Each row less its operator's output. An arm that is not defined here is left out.
        self._offsets = self.values.rows[: self.size] - self.values.y[operators.owner]
        self._is_defined: Mask | None = None
        if not math.isfinite(self._offsets.sum() + self._entries.sum()):
            self._leave_out_undefined()
        self._apexes: Apexes | None = None
        if arms.norm_rows.size:
            self._take_tangents_of_norms()

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return self.joint_branch(self._active)[1]

    @property
    def has_all_kinks(self) -> bool:  # type: ignore[override]
        encoder, m = self._arms.source.graph, self._operators.count
        is_mixed = (np.bincount(self._model.bounded % m, minlength=m) > 1) & (
            self._orientation != 0
        )
        hides_some = encoder.hides_kinks or encoder.has_roots or self._arms.has_switches
        return not (hides_some or is_mixed.any())

    @property
    def _is_affordable(self) -> bool:
        """False if many nested operators share few variables, as in a neural network's loss.

        The QP then costs far more than the evaluations that it could save.
        """
        model, merger = self._step_model
        is_nested = merger is None and model.in_bounds.row.size > 0
        return not is_nested or model.bounded.size <= max(FEW_NESTED, NESTED_PER_VARIABLE * self._n)

    @property
    def is_finite(self) -> bool:
        """Whether the objective and the active arms have finite derivatives."""
        if self._is_defined is not None:
            is_lost = ~self._is_defined & (self._active > 0)
            if is_lost.any() and self._weights(self._active)[is_lost].any():
                return False
        return math.isfinite(self._slopes.sum())

    def minimise(
        self, factor: Factor, planes: Planes | None = None, trial: Point | None = None
    ) -> Step | None:
        if not self._is_affordable:
            return None
        gaps = self._gaps if trial is None else self._corrected_gaps(trial)
        found, mixture = self._solve(self._arms.step_qp, gaps, factor, planes)
        if found is None:
            return None
        scaled, shares = found.scaled, np.append(self._shares(found.multipliers), mixture)
        decrease = float(scaled @ scaled) + found.error
        return Step(factor.times(scaled), scaled, decrease, shares, found.plane_weights)

    def joint_branch(self, shares: Array) -> tuple[float, Array]:
        weights = self._weights(shares[: self.size])
        row, column, source = self._in_x
        gradient = added_up(column, self._entries[source] * weights[row], self._n)
        value, gradient = float(weights @ self._offsets), gradient + self._slopes[: self._n]
        if self._apexes and shares.size > self.size:
            lower, turned = self._apexes.change(shares[self.size :])
            value, gradient = value + lower, gradient + turned
        return self.centre.value + value, gradient

    def bundle(self, radius: float) -> Bundle | None:
        if not self._is_affordable:
            self._arms.is_off = True
            return None
        gaps = np.where(self._gaps <= radius * self._steepness, 0.0, math.inf)
        has_apex = self._apexes and self._apexes.near(radius).any()
        if np.count_nonzero(gaps == 0) <= self._model.bounded.size and not has_apex:
            return Bundle(self.gradient[None], [self.centre], errors=np.zeros(1))
        found, mixture = self._solve(self._arms.bundle_qp, gaps, Factor(1.0), radius=radius)
        if found is None:
            return None
        value, gradient = self.joint_branch(np.append(self._shares(found.multipliers), mixture))
        return Bundle(
            gradient[None], [self.centre], errors=np.array([abs(self.centre.value - value)])
        )

    def is_regular(self, radius: float) -> bool:
        model, operators = self._model, self._operators
        is_concave = self._convexity < 0
        if not (is_concave.any() or self._arms.has_switches):
            return True
        can_tie = np.abs(self._offsets[model.row]) <= radius * self._steepness
        if (can_tie & is_concave & (self._active[model.row] == 0)).any():
            return False
        rows = operators.row(np.flatnonzero(self._can_jump), 0)
        return not (np.abs(self.values.rows[rows]) <= radius * self._row_reaches[rows]).any()

    def _solve(
        self,
        qp: ProximalQP,
        gaps: Array,
        factor: Factor,
        planes: Planes | None = None,
        radius: float | None = None,
    ) -> tuple[StepQPSolution | None, Array]:
        """Solve the QP, again with more arms while it misjudges norms. Return their mixtures too.

        With a `radius`, the norms that can vanish within it count as being at their apexes.
        """
        found, mixture = self._program.solve(qp, gaps, factor, planes), np.zeros(0)
        if (apexes := self._apexes) is None:
            return found, mixture
        apexes.forget()
        is_at_apex = radius is not None
        for _ in range(APEX_ROUNDS):
            if found is None:
                break
            move = factor.times(found.scaled)
            which = apexes.turned(move) if radius is None else apexes.near(radius)
            if not (which.any() or mixture.size):
                break
            lacking = apexes.add_arms(which, move, is_at_apex)
            if lacking <= LACKING * (found.scaled @ found.scaled + found.error):
                break
            found = self._program.solve(qp, gaps, factor, planes, apexes.hinges(is_at_apex))
            mixture = mixture if found is None else apexes.mixture(found.hinge_shares)
        return found, mixture

    @cached_property
    def _step_model(self) -> tuple[StepModel, Merger | None]:
        return self._arms.step_model(self._pattern, self._entries, self._slopes[self._n :])

    @property
    def _model(self) -> StepModel:
        return self._step_model[0]

    @cached_property
    def _convexity(self) -> Array:
        """By inequality: +1 on its operator's convex side, -1 on the concave one, and else 0."""
        return self._model.side * self._orientation[self._operators.owner[self._model.row]]

    @cached_property
    def _program(self) -> StepQP:
        return StepQP(*self._step_model, self._slopes, self._entries, self._n)

    @cached_property
    def _gaps(self) -> Array:
        """How far each inequality is from holding with equality; infinite if it is left out."""
        model = self._model
        is_present = self._convexity > 0
        if self._is_defined is not None:
            is_present &= self._is_defined[model.row]
        is_present |= self._active[model.row] > 0
        return np.where(is_present, np.abs(self._offsets[model.row]), math.inf)

    def _corrected_gaps(self, trial: Point) -> Array:
        """The gaps once each row's tangent is shifted by its error at the trial point."""
        model, before = self._model, self.values
        after = self._arms.source.values(trial)
        errors = after.rows[: self.size] - before.rows[: self.size]
        errors -= self._product(self._in_x, trial.x - self.centre.x)
        errors -= self._product(self._in_y, after.y - before.y)
        errors[self._arms.norm_rows] = 0.0
        errors = errors[model.row]
        return self._gaps - np.where(np.isfinite(errors), model.side * errors, 0.0)

    @cached_property
    def _steepness(self) -> Array:
        """By inequality: a bound on the rate at which its gap can close."""
        model, reach = self._model, self._row_reaches
        own = np.bincount(self._operators.owner, reach * self._active, self._operators.count)
        return reach[model.row] + own[self._operators.owner[model.row]]

    @cached_property
    def _row_reaches(self) -> Array:
        """By row: a bound on the length of its gradient in x, on any branch."""
        operators, (row, _, source) = self._operators, self._in_x
        direct = np.sqrt(np.bincount(row, self._entries[source] ** 2, self.size))
        if not self._pattern.depth:
            return direct
        row, column, source = self._in_y
        sizes = np.abs(self._entries[source])

        def units_of(reach: Array) -> Array:
            units = np.zeros(operators.count)
            np.maximum.at(units, operators.owner, reach)
            units[operators.kind == Kind.SWITCH] = 0.0
            return units

        def through_outputs(units: Array) -> Array:
            return added_up(row, sizes * units[column], self.size)

        return units_and_reach(direct, units_of, through_outputs, self._pattern.depth)[1]

    @cached_property
    def _can_jump(self) -> Mask:
        """The switches that do more than choose between the arms of hinges."""
        operators, (row, column, _) = self._operators, self._in_y
        is_harmless = np.zeros(self.size, bool)
        if self._hinges is not None:
            is_harmless[operators.row(self._hinges.selects[self._hinges.exact], 2)] = True
        is_used = self._slopes[self._n :] != 0
        is_used[column[~is_harmless[row]]] = True
        is_used[np.setdiff1d(np.arange(operators.count), column)] = True
        return is_used & (operators.kind == Kind.SWITCH)

    def _shares(self, multipliers: Array) -> Array:
        """Return each row's share of its operator's multipliers, or else the active arm."""
        owner = self._operators.owner
        own = np.bincount(self._model.row, multipliers, self.size)
        totals = np.bincount(owner, own, self._operators.count)[owner]
        shares = np.divide(own, totals, out=self._active.copy(), where=totals > 0)
        shares[self._arms.norm_rows] = 1.0
        return shares

    def _weights(self, shares: Array) -> Array:
        """The objective's derivative in each row, on the joint branch: a reverse sweep."""
        operators, (row, column, source) = self._operators, self._in_y
        if self._arms.has_switches:
            shares = shares * (operators.kind != Kind.SWITCH)[operators.owner]
        adjoint = direct = self._slopes[self._n :]
        if self._pattern.depth:
            entries, outer = self._entries[source] * shares[row], operators.owner[row]
            if self._pattern.depth == DEEP:
                nesting = sparse.csc_matrix((entries, (column, outer)), (direct.size,) * 2)
                adjoint = spsolve(sparse.identity(direct.size, format="csc") - nesting, direct)
            else:
                for _ in range(self._pattern.depth):
                    adjoint = direct + np.bincount(column, entries * adjoint[outer], direct.size)
        return shares * adjoint[operators.owner]

    def _product(self, entries: Entries, vector: Array) -> Array:
        terms = self._entries[entries.source] * vector[entries.column]
        return np.bincount(entries.row, terms, self.size).astype(float, copy=False)

    def _leave_out_undefined(self) -> None:
        rows = self._pattern.rows
        self._is_defined = np.isfinite(self._offsets + np.bincount(rows, self._entries, self.size))
        self._offsets = np.where(self._is_defined, self._offsets, 0.0)
        self._entries = np.where(self._is_defined[rows], self._entries, 0.0)

    def _take_tangents_of_norms(self) -> None:
        """Multiply a norm's rows by its unit vector, so that they add up to its gradient."""
        rows = self._arms.norm_rows
        if (plain := plain_norms(self._operators, self._pattern, self._n)).size:
            entries = self._in_x.selected(np.isin(self._in_x.row, plain))
            places = np.searchsorted(plain, entries.row) * self._n + entries.column
            jacobian = added_up(places, self._entries[entries.source], plain.size * self._n)
            owner, values = self._operators.owner[plain], self.values.rows[plain]
            costs = self._slopes[self._n + owner]
            self._apexes = Apexes(owner, values, jacobian.reshape(plain.size, -1), costs)
        tilts = np.ones(self.size)
        lengths = self.values.y[self._operators.owner[rows]]
        tilts[rows] = np.nan_to_num(self.values.rows[rows] / np.where(lengths > 0, lengths, 1.0))
        self._entries = self._entries * tilts[self._pattern.rows]
        self._offsets[rows] = 0.0
