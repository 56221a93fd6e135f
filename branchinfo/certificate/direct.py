"""The usual case: the duals of an interior-point method prove a point, with no subproblem.

The epigraph form relaxes the model, whichever operators it takes. So duals that make a point of the
model stationary in it cover every branch of those operators at once. The test is sufficient only:
where it is not clearly passed, it says nothing, and the rest of the certificate decides.

Let r and H be the Lagrangian's gradient and Hessian in z, w_i the dual and a_i the gradient of row
i, C the complementarity error, u the units and F the value's scale. All of these must hold:

1. The duals lie in their cones, and the backward error (`Optimality`) is within `MARGIN` tol.
   An arm with no other near it is an equation, so its dual may have either sign.
2. C, plus a bound on what r can still gain, is within tol F. The bound uses convexity if H is
   diagonally dominant, and else the second-order sufficient condition on the active rows.
3. Unless the program is quadratic, the derivatives at a neighbouring point are as H predicts, no
   row's gradient vanishes, and no operator that was left in the graph is at a kink that matters.
4. Other units would change nothing: no slope is excused as noise, rounding hides no gain, the
   value is not merely small, and the constraints hold beside their own terms.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from branchinfo.base.arrays import EPSILON, TINY, Array, Mask, in_size, with_entries
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import times
from branchinfo.certificate.backward_error import MARGIN
from branchinfo.certificate.basis import FEW, GRAM, MOST
from branchinfo.certificate.local_model import FLAT, NEAR
from branchinfo.certificate.resolution import LEEWAY
from branchinfo.certificate.row_units import are_clearly_met
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.branch import Branch
from branchinfo.linearisation.epigraph_program import EpigraphProgram
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.optimality import Optimality
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.relative_errors import NOISE, may_be_only_small
from branchinfo.subproblems.cones import ConeScaling

#: The curvature on the active rows must exceed this share of `NewtonSystem.natural`.
CURVED = 1e-8
#: And this share of the diagonal, as below that the factorisation's own rounding decides.
PIVOT_ERROR = 1e-13
#: A secant that misses the Hessian's prediction by this share of the terms shows a singularity.
SURPRISE = 0.5
#: The first neighbour may lie beyond a kink that is near but no tie. The second is this far away.
NEARER = NEAR / 30


class DirectTest:
    """`passed` is the verdict. `error` and `gap` are as in the rest of the certificate."""

    def __init__(
        self, conic: EpigraphProgram, duals: Array, point: Point, tol: float, ledger: Ledger
    ) -> None:
        self._conic, self._duals, self._ledger = conic, duals, ledger
        self._point = cast("GraphPoint", point)
        self._tol = tol
        self.passed = (
            self._applies()
            and self._is_stationary()
            and self._are_alone(duals[: conic.cones.orthant] < 0)
            and self._holds_in_any_units()
            and self._is_regular()
        )

    def _applies(self) -> bool:
        """Tell whether each epigraph is a true relaxation, and only arms have negative duals."""
        conic, cones, duals = self._conic, self._conic.cones, self._duals
        graph = conic.encoder
        if not graph.shows_all_kinks or conic.form.has_hinges:
            return False
        is_arm = conic.outputs[: cones.orthant] >= 0
        is_inside = duals[: cones.degree].min(initial=0.0) >= 0 or (
            not cones.count and (is_arm | (duals[: cones.orthant] >= 0)).all()
        )
        return bool(is_inside and (not cones.count or cones.determinants(duals).min() >= 0))

    def _is_stationary(self) -> bool:
        """Conditions 1 and 2, apart from the duals' signs."""
        conic = self._conic
        self._values = values = conic.evaluate(conic.z_at(self._point))
        self._hessian = conic.hessian(values.z, self._duals)
        self._found = found = Optimality(conic, values, self._duals, self._hessian)
        self.error, self._scale = found.error, found.value_scale(self._point.value, self._tol)
        if not (self.error <= MARGIN * self._tol and self._scale):
            return False
        allowance = self._tol * self._scale
        self.gap = found.complementarity + self._gain_if_convex()
        if not self.gap <= allowance:
            self.gap = found.complementarity + self._gain_on_active_rows(allowance)
        return self.gap <= allowance

    def _are_alone(self, arms: Mask) -> bool:
        """Tell whether these arms are the only ones of their operators within `FLAT` tol."""
        if not arms.any():
            return True
        return bool(self._lone_arms[arms].all())

    @cached_property
    def _lone_arms(self) -> Mask:
        size = self._conic.cones.orthant
        outputs, rows = self._conic.outputs[:size], self._values.rows[:size]
        is_near = (rows >= -FLAT * self._tol * self._found.reach[:size]) & (outputs >= 0)
        counts = np.bincount(outputs[is_near], minlength=self._values.z.size)
        return is_near & (counts[outputs] == 1)

    def _holds_in_any_units(self) -> bool:
        """Condition 4."""
        conic, found, values = self._conic, self._found, self._values
        if EPSILON * found.terms.sum() > LEEWAY * self._tol * self._scale:
            return False
        if not found.needs_no_excuse(self._tol) or self._may_be_only_small():
            return False
        program, form = conic.program, conic.form
        violations = program.violations(self._point)
        if program.row_units is not None or not violations.any():
            return True
        rows = np.flatnonzero(form.source >= form.operators.row_count)
        violations = violations[form.source[rows] - form.operators.row_count]
        slopes, sizes = in_size(values.jacobian), np.abs(values.z)
        terms = times(slopes, sizes)
        # An output's unit may be only a guess, so the reach counts its size instead.
        reach = times(slopes, np.concatenate([found.units[: conic.n], sizes[conic.n :]]))
        feastol = self._ledger.settings.feastol
        return are_clearly_met(violations, reach[rows], terms[rows], feastol)

    def _may_be_only_small(self) -> bool:
        """Tell whether the value counts as zero by a guess that the rows' constants may refute."""
        found, values, n = self._found, self._values, self._conic.n
        if self._hessian.size or self._scale == abs(self._point.value):
            return False
        at_own_size = float(found.terms[:n] @ (np.abs(values.z[:n]) / found.units[:n]))
        if not may_be_only_small(self._point.value, self._scale, self._tol, at_own_size):
            return False
        constants = np.abs(values.rows - times(values.jacobian, values.z))
        terms = times(in_size(values.jacobian), np.abs(values.z))
        return bool((constants > NOISE * terms).any())

    def _gain_if_convex(self) -> float:
        """The most that the residual can gain if H is diagonally dominant, and otherwise infinity.

        With the margins h_k = H_kk - sum of the other |H_kl|, H - diag(h) is semidefinite. So no
        unit move gains more than sum_k min(|r_k| u_k, r_k^2 / (2 h_k)).
        """
        conic, found = self._conic, self._found
        slopes = np.abs(found.residual)
        gains = slopes * found.units
        if self._hessian.size:
            margins = conic.triangle.margins(self._hessian)
            if margins.min() < 0:
                return np.inf
            gains = np.fmin(gains, slopes**2 / (2 * margins))
        return max(float(gains.sum()), self._gain_along_valleys())

    def _gain_along_valleys(self) -> float:
        """The same along directions that are orthogonal for the data, as in `basis.gap_in`.

        Let K = H + sum_i W_i^2 a_i a_i' / F, where W_i is the total dual of row i's operator, or
        else the row's own. By Cauchy and Schwarz, the gain along k directions that are orthonormal
        in K is at most E sqrt(k r'K^-1 r / F), where E = max(sum_k t_k |x_k|, F) is the size of the
        terms at x. So the directions are never formed.

        It is infinite if K is not definite with `GRAM`^2 of its diagonal taken off, as the columns
        are then nearly parallel. It is 0 for a large model with no dense columns, or too many.
        """
        conic, values, cones, n = self._conic, self._values, self._conic.cones, self._conic.n
        is_dense = np.bincount(values.jacobian.indices, minlength=n)[:n] > FEW
        for link in conic.links:
            is_dense[link.inputs[link.inputs < n]] = True
        if n > FEW and not 0 < np.count_nonzero(is_dense) <= MOST:
            return 0.0
        worth, arms = np.abs(self._duals), np.flatnonzero(conic.outputs >= 0)
        worth[arms] = np.bincount(conic.outputs[arms], worth[arms])[conic.outputs[arms]]
        cones.split(worth)[1][:] = 0.0
        scaling = self._linearise(worth, self._scale)
        cones.split(worth)[1][:] = cones.split(worth)[0][cones.owner]
        squares = with_entries(values.transpose, values.transpose.data**2) @ worth**2 / self._scale
        squares += conic.triangle.diagonal(self._hessian)
        for link in conic.links:
            squares[link.inputs] += link.gram_diagonal(squares[link.outputs])
        squares[n:] = 0.0
        squares[:n] *= is_dense | (n <= FEW)
        shares = np.abs(self._point.x) / self._found.units[:n]
        extent = max(float(self._found.terms[:n] @ shares), self._scale)
        decrement = self._decrement(
            scaling, -(GRAM**2) * squares - conic.system.regularisation * (squares > 0)
        )
        return extent * np.sqrt(np.count_nonzero(squares) * decrement / self._scale)

    def _gain_on_active_rows(self, allowance: float) -> float:
        """r'K^-1 r if the point is a strict minimum on the active rows, and otherwise infinity.

        K = H + sum_i w_i^2 a_i a_i' / allowance is the Hessian of an augmented Lagrangian. Opening
        a slack s in row i costs w_i s, and the penalty (w_i s)^2 / allowance is less than that as
        long as the cost is within the allowance. So it holds no row more firmly than its dual,
        except an arm with no other near it, which is an equation.
        """
        conic = self._conic
        if conic.cones.count:
            return np.inf
        worth, lone = np.abs(self._duals), np.flatnonzero(self._lone_arms)
        worth[lone] = np.maximum(worth[lone], self._scale / self._found.reach[lone])
        scaling = self._linearise(worth, allowance)
        shift = -CURVED * conic.system.natural
        shift[conic.n :] = 0.0
        shift[conic.form.is_idle & (self._values.gradient == 0)] *= -1 / CURVED
        return self._decrement(scaling, shift)

    def _linearise(self, worth: Array, value: float) -> ConeScaling:
        """Set up the Newton system. The scaling gives each row the weight worth^2 / value."""
        cones, found = self._conic.cones, self._found
        duals = worth[: cones.size].copy()
        least = TINY / (found.reach[: cones.degree] + TINY) * value
        duals[: cones.degree] = np.maximum(duals[: cones.degree], least)
        slacks = np.zeros(cones.size)
        slacks[: cones.degree] = value / duals[: cones.degree]
        self._conic.system.linearise(self._values, self._hessian, found.units)
        return ConeScaling(cones, slacks, duals)

    def _decrement(self, scaling: ConeScaling, shift: Array) -> float:
        """The squared Newton decrement r'K^-1 r, with `shift` added to K's diagonal.

        It is infinite unless K is positive definite where the equalities hold.
        """
        system, residual = self._conic.system, self._found.residual
        system.factorise(scaling, shift, -PIVOT_ERROR)
        if not system.is_definite:
            return np.inf
        return abs(float(residual @ system.solve(residual, np.zeros(self._duals.size), False)[0]))

    def _is_regular(self) -> bool:
        """Whether a neighbour confirms the Hessian and shows no kink or vanishing gradient."""
        conic, values, found = self._conic, self._values, self._found
        if conic.is_quadratic:
            return True
        direction = generic(1, values.z.size)[0] * found.units
        for distance in (NEAR, NEARER)[: 1 + conic.has_kinks]:
            if (neighbour := self._neighbour(direction, distance)) is not None:
                break
        if neighbour is None or not conic.has_kinks:
            return neighbour is not None
        if not (tied := self._tied_rows(neighbour, distance)).any():
            return True
        return self._are_harmless(tied) and self._neighbour(-direction, distance) is not None

    def _neighbour(self, direction: Array, distance: float) -> Array | None:
        """The x of a z nearby, within the bounds, or None if the derivatives there are irregular.

        They are if the change in r misses H times the move by more than `SURPRISE` allows, or if a
        row's gradient changes so fast that it could vanish within `FLAT` tol.
        """
        conic, values, found, program = self._conic, self._values, self._found, self._conic.program
        x = self._point.x
        move = distance * direction
        dx, sides = move[: x.size], conic.form.sides[conic.form.is_variable]
        move[x.size :] = np.where(sides, sides * np.abs(move[x.size :]), move[x.size :])
        is_outside = (x + dx > program.ubx) | (x + dx < program.lbx)
        dx[:] = np.where(is_outside, x - dx, x + dx).clip(program.lbx, program.ubx) - x
        other = conic.evaluate(values.z + move)
        turned = other.jacobian.data - values.jacobian.data
        change = (
            other.gradient
            - values.gradient
            + times(with_entries(values.transpose, turned), self._duals)
        )
        surprise = np.abs(change - conic.triangle.times(self._hessian, move)) * found.units
        turning = times(with_entries(values.jacobian, np.abs(turned)), found.units)
        is_expected = (surprise <= SURPRISE * distance * found.local_terms).all()
        return (
            x + dx
            if is_expected and (FLAT * self._tol / distance * turning <= found.reach).all()
            else None
        )

    def _tied_rows(self, neighbour: Array, distance: float) -> Mask:
        """The rows, of operators that follow an arm, which are at a kink but not the active one.

        A row is at a kink if its gap would close within `FLAT` tol, at the rate at which it changes
        on the way to the neighbour.
        """
        point, graph = self._point, self._conic.encoder
        operators = graph.operators
        other = self._ledger.measure(graph.evaluate, neighbour)
        owner, kind = operators.owner, operators.kind
        follows = (~self._conic.form.is_variable & (kind != Kind.SELECT))[owner]
        own, moved = (
            np.where((kind == Kind.NORM)[owner], at.y[owner], operators.gaps(at.y, at.rows))
            for at in (point, other)
        )
        is_active = (kind <= Kind.MIN)[owner] & (operators.arm == point.arms[owner])
        # Where the neighbour has another arm, it is the active one that shows a gap.
        moved = np.maximum(moved, np.bincount(owner, moved * is_active)[owner])
        return follows & ~is_active & (distance * own < FLAT * self._tol * np.abs(moved - own))

    def _are_harmless(self, tied: Mask) -> bool:
        """Whether the Lagrangian has next to no slope in these operators, as with u |u| at zero."""
        conic, found = self._conic, self._found
        form = Piecewise(self._ledger, conic.encoder, self._point, simplify=False)
        operators, owner = form.operators, form.operators.owner
        if not form.is_finite or (operators.kind[owner[tied]] > Kind.MIN).any():
            return False
        weights = conic.model_weights(self._duals)
        shares = form.branch.shares * (conic.form.sides == 0)[owner]
        weights[: owner.size] *= shares == 0
        adjoints = Branch(form.jacobian, owner, shares, form.n).adjoints(
            form.lagrangian_gradient(weights)
        )
        at_kink = np.bincount(owner, tied, form.m)[owner] * (tied | (shares != 0)) > 0
        sizes = np.append(np.abs(adjoints)[owner] * at_kink, np.zeros(weights.size - owner.size))
        bound = Branch(form.magnitudes, owner, np.maximum(np.abs(form.branch.shares), tied), form.n)
        hidden = bound.pull_back(form.transposes[1] @ sizes) * found.units[: form.n]
        return bool((hidden <= self._tol * (found.terms + found.bending)[: form.n]).all())
