"""The first-order test on one branch: find multipliers, or else a lower point."""

from __future__ import annotations

from collections.abc import Iterator

from branchinfo.base.encoder import Point
from branchinfo.base.hint import Hint
from branchinfo.certificate.backward_error import MARGIN
from branchinfo.certificate.basis import gap_in, orthogonal_basis
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.local_model import FLAT, LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.refinement import refined
from branchinfo.certificate.subproblem import (
    ModelMinimiser,
    newton_step,
    orthogonal_steps,
    proximal_step,
    resolved_lengths,
)
from branchinfo.subproblems.negative_curvature import is_clearly_semidefinite

#: Multipliers are refined up to this many times, as one that reaches zero changes the rest.
REFINEMENTS = 3


class BranchTest:
    """`multipliers` are the best that were found on the model's active branch.

    These are tried in turn, each with least-squares refinement, until the backward error is clearly
    within the tolerance: the hint; those of `proximal_step`; and those of `newton_step`. Before the
    subproblems, the plain chain rule is tried, with no multiplier on any other row.
    """

    def __init__(self, model: LocalModel, hint: Hint | None = None) -> None:
        self._find_multipliers(model, hint)
        #: Multipliers that were refused because they use a constraint whose gradient vanishes.
        self.degenerate: Multipliers | None = None
        if is_degenerate(self.multipliers):
            self.degenerate = self.multipliers
            self._find_multipliers(model.without(model.flat_constraints), hint)

    @property
    def passed(self) -> bool:
        """Whether the multipliers' backward error is within the tolerance."""
        return self.multipliers.error <= self._model.tol

    def lower_point(self, merit: Merit) -> Point | None:
        """A lower point. If the multipliers have passed, its gain must exceed the tolerance."""
        threshold = self._model.tol * self.multipliers.duality.value_scale if self.passed else 0.0
        x = self._model.x
        trials = (point for step in self._search() for point in merit.along(x, step, threshold))
        return merit.lowest(trials, threshold)

    def _find_multipliers(self, model: LocalModel, hint: Hint | None) -> None:
        self._model = model
        self._proximal: list[ModelMinimiser] = []
        self._newton: list[ModelMinimiser] = []
        # A hint that only just passes is dropped, so that it cannot change the verdict.
        if hint is not None and hint.weights is not None:
            self.multipliers = self._improved(Multipliers(model, hint.weights, hint.step))
            if self._is_clear(self.multipliers):
                return
        self.multipliers = Multipliers(model)
        if not self._is_clear(self.multipliers):
            self._proximal = [self._learn(proximal_step(self.multipliers))]
        if not self._is_clear(self.multipliers):
            self._newton = [self._learn(newton_step(self.multipliers, 1.0))]

    def _improved(self, multipliers: Multipliers) -> Multipliers:
        """Refine until the backward error and the duality gap pass, `REFINEMENTS` times at most."""
        best = latest = multipliers
        for _ in range(REFINEMENTS):
            if self._is_clear(best) and best.duality.gap <= best.duality.allowance:
                break
            latest = refined(latest)
            if self._is_clear(best) and self._is_clear(latest):
                return min(best, latest, key=lambda each: each.duality.gap)
            best = min(best, latest, key=lambda each: each.error)
        return best

    def _search(self) -> Iterator[ModelMinimiser]:
        """The steps that the duality gap does not rule out."""
        multipliers, duality = self.multipliers, self.multipliers.duality
        if not self.passed:
            yield from self._proximal
        # The multipliers hold a norm at zero, and say nothing of a tangent that leaves it.
        if not self.passed or duality.gap > duality.allowance or self._model.tangents.any():
            yield from self._newton or [newton_step(multipliers, 1.0)]
            if (lengths := resolved_lengths(multipliers)).min() < 1:
                yield newton_step(multipliers, lengths)
        basis = orthogonal_basis(multipliers)
        if basis is not None and max(gap_in(basis, multipliers), duality.gap) > duality.allowance:
            yield from orthogonal_steps(multipliers, basis)

    def _is_clear(self, multipliers: Multipliers) -> bool:
        """Whether the backward error passes with a margin."""
        return multipliers.error <= MARGIN * self._model.tol

    def _learn(self, step: ModelMinimiser) -> ModelMinimiser:
        """Keep the step's multipliers if, once refined, they are no worse. Returns the step."""
        found = self._improved(Multipliers(self._model, step.weights, step.dx))
        if found.error <= self.multipliers.error:
            self.multipliers = found
        return step


def is_degenerate(multipliers: Multipliers) -> bool:
    """Whether multipliers use a constraint whose gradient vanishes, with a nonconvex Lagrangian.

    No constraint qualification holds there. Next to the corner of x y = 0, a huge multiplier times
    a tiny gradient can cancel any slope at all. If the Lagrangian is convex, it still bounds the
    model from below. Otherwise it does so only at the point itself.
    """
    model, weights = multipliers.model, multipliers.weights
    if not weights[model.form.operators.row_count :].any():
        return False
    # Such a multiplier's curvature outweighs the slopes, which saves secants in the usual case.
    slopes = min(multipliers.terms @ model.units, model.objective_terms.sum())
    if FLAT * model.tol * multipliers.curvatures.max() < MARGIN * slopes:
        return False
    is_convex = is_clearly_semidefinite(multipliers.hessian)
    return not is_convex and bool(weights[model.flat_constraints].any())
