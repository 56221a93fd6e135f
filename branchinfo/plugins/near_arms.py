"""The `LinearModel` of a crowded graph, which has only the kinks on a working set.

A graph is *crowded* if it adds up hundreds of kinks in few variables, and they are curved or
not convex, as in a broken line or a network. Its whole model would cost as much as a hundred
gradients. From afar it looks smooth, and the plain host does well. So the model is postponed until
the host has spent that much, and its steps cross few kinks. Even then only the nearest convex kinks
get a row. The others follow their arms, and the host takes what they add for curvature.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.factor import Factor
from branchinfo.base.ledger import Ledger
from branchinfo.encoding.columns import stacked
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint, shows_operators
from branchinfo.encoding.operators import Kind
from branchinfo.encoding.sweeps import Swept
from branchinfo.host import Bundle
from branchinfo.linear_model import LinearModel, Planes, Step
from branchinfo.linearisation.hinge_model import FEW, HingeModel
from branchinfo.subproblems.proximal import Hinges, ProximalQP

#: Kinks are many from this number, and from this many for each variable.
MANY, PER_VARIABLE = 150, 4

#: The iterations of a plain host that cost about as much as a finish on the model.
PRICE = 150
#: The working set starts with this many arms more than there are variables. It is solved again
#: with those that the step crosses, up to `ROUNDS` times.
NEAREST, ROUNDS = 8, 3
#: Multipliers may exceed a capacity by this share.
EXCESS = 1e-6


def is_crowded(encoder: Encoder) -> bool:
    """Tell so from the graph's structure. Under one wide maximum, few of many kinks count."""
    if not shows_operators(encoder):
        return False
    lifted = cast(GraphEncoder, encoder).compiled.lifted
    kinks = [block for block in lifted.blocks if block.shape.kind <= Kind.MIN]
    n, count = lifted.x.numel(), sum(block.shape.size for block in kinks)
    if n > FEW or count < max(MANY, PER_VARIABLE * n) or not lifted.can_be_swept:
        return False
    if any(block.shape.width >= MANY for block in kinks):
        return False
    outputs = stacked([block.symbol for block in kinks])
    z = stacked([lifted.x, *(block.symbol for block in lifted.blocks)])
    rows = stacked([b.rows if b.operand is None else b.operand for b in lifted.blocks])
    if not (ca.is_linear(lifted.f, outputs) and ca.is_linear(rows, z)):
        return True
    if not ca.depends_on(rows, outputs):
        return False
    # Maxima of maxima are convex if no row falls with an output, and then the whole model is exact.
    slopes = ca.Function("slopes", [z, lifted.p], [ca.jtimes(rows, outputs, ca.DM.ones(count))])
    is_mixed = len({block.shape.kind for block in kinks}) > 1
    is_linked = any(
        b.operand is not None and ca.depends_on(b.operand, outputs) for b in lifted.blocks
    )
    return is_mixed or is_linked or bool(slopes(1, 1).full().min() < 0)


class NearArms:
    """What the models of one solve share. It has the interface of `arms_model.Arms`."""

    def __init__(self, graph: GraphEncoder, ledger: Ledger) -> None:
        self.graph, self.ledger, self.is_off = graph, ledger, False
        self.step_qp, self.bundle_qp = ProximalQP(ledger), ProximalQP(ledger)
        self.branches: set[int] = set()
        self._asked = 0
        self._last: GraphPoint | None = None
        self._model: NearArmsModel | None = None

    def model(self, point: Point) -> LinearModel | None:
        """Return the model at a point, if it is finite."""
        if self.is_off:
            return None
        if self._model is None and not self._is_due(cast(GraphPoint, point)):
            return _Postponed(self, point)
        if self._model is None or self._model.centre is not point:
            self._model = NearArmsModel(self, point)
            self.branches.add(hash(cast(GraphPoint, point).arms.tobytes()))
        return self._model if np.isfinite(self._model.gradient).all() else None

    def _is_due(self, point: GraphPoint) -> bool:
        last, self._last, self._asked = self._last, point, self._asked + 1
        if self._asked <= PRICE or last is None or last is point:
            return False
        return int(np.count_nonzero(point.arms != last.arms)) <= NEAREST + point.x.size


class _Postponed(LinearModel):
    is_postponed, has_all_kinks, size = True, False, 0

    def __init__(self, arms: NearArms, point: Point) -> None:
        self._arms, self.centre = arms, point

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return self._arms.ledger.differentiate(self._arms.graph.gradient, self.centre)

    def minimise(
        self, factor: Factor, planes: Planes | None = None, trial: Point | None = None
    ) -> None:
        return None

    def joint_branch(self, shares: Array) -> tuple[float, Array]:
        return self.centre.value, self.gradient

    def bundle(self, radius: float) -> None:
        return None

    def is_regular(self, radius: float) -> bool:
        return False


class NearArmsModel(LinearModel):
    """An operator that follows its arm has no share for any row."""

    has_all_kinks = False

    def __init__(self, arms: NearArms, point: Point) -> None:
        self._arms, self.centre, self.size = arms, point, NEAREST + point.x.size
        self._hinges = hinges = HingeModel(cast("Swept", arms.graph), point, arms.ledger)
        own = hinges.balance(np.zeros(hinges.rows.size))
        self.gradient, self._capacities = own.gradient, own.capacities
        #: Those of the last step or bundle.
        self._multipliers = own.multipliers

    def minimise(
        self, factor: Factor, planes: Planes | None = None, trial: Point | None = None
    ) -> Step | None:
        gaps, normals = self._hinges.gaps, self._normals
        if trial is not None:
            shifted = self._hinges.gaps_at(trial) + (trial.x - self.centre.x) @ normals
            gaps = np.where(np.isfinite(shifted), shifted, gaps)
        working = self._nearest(self._is_convex)
        for rounds_left in reversed(range(ROUNDS)):
            hinges = self._with_planes(working, gaps[working], planes)
            if (found := self._arms.step_qp.solve_hinges(self.gradient, hinges, factor)) is None:
                return None
            scaled, shares = found
            move = factor.times(scaled)
            crossed = self._is_convex & (move @ normals > gaps)
            crossed[working] = False
            if not (rounds_left and crossed.any()):
                break
            working = np.union1d(working, self._nearest(crossed))
        decrease = float(scaled @ scaled + (shares * hinges.costs) @ hinges.gaps)
        own, of_planes = np.split(shares, [working.size])
        return Step(move, scaled, decrease, self._shares(working, own), of_planes)

    def joint_branch(self, shares: Array) -> tuple[float, Array]:
        hinges = self._hinges
        multipliers = shares[hinges.rows] * self._capacities * np.isfinite(hinges.gaps)
        used = np.flatnonzero(multipliers)
        value = self.centre.value - float(multipliers[used] @ hinges.gaps[used])
        return value, self.gradient + self._normals[:, used] @ multipliers[used]

    def bundle(self, radius: float) -> Bundle | None:
        near = np.flatnonzero(self._is_convex & (self._distances <= radius))
        hinges = self._with_planes(near, np.zeros(near.size), None)
        if (found := self._arms.bundle_qp.solve_hinges(self.gradient, hinges, Factor(1.0))) is None:
            return None
        value, gradient = self.joint_branch(self._shares(near, found.multipliers))
        if not self._has_separate_ties():
            return None
        return Bundle(gradient[None], [self.centre], errors=np.array([self.centre.value - value]))

    def is_regular(self, radius: float) -> bool:
        is_plain = self._arms.graph.operators.of_kind(Kind.MAX, Kind.MIN, Kind.LINK).all()
        is_concave = (self._capacities < 0) & (self._distances <= radius)
        return bool(is_plain) and not is_concave.any() and self._has_separate_ties()

    @cached_property
    def _normals(self) -> Array:
        return np.nan_to_num(
            self._hinges.normals(np.arange(self.centre.x.size)), posinf=0, neginf=0
        )

    @cached_property
    def _distances(self) -> Array:
        """By arm: how far away its kink is."""
        lengths = np.sqrt(np.einsum("ij,ij->j", self._normals, self._normals))
        return np.divide(
            self._hinges.gaps, lengths, np.full(lengths.size, np.inf), where=lengths > 0
        )

    @cached_property
    def _is_convex(self) -> Mask:
        return (self._capacities > 0) & (self._distances < np.inf)

    def _nearest(self, among: Mask) -> Indices:
        arms = np.flatnonzero(among)
        if arms.size <= self.size:
            return arms
        return np.sort(arms[np.argpartition(self._distances[arms], self.size)[: self.size]])

    def _with_planes(self, arms: Indices, gaps: Array, planes: Planes | None) -> Hinges:
        """Return these arms' hinges, and one more that has the planes for its arms."""
        normals, owner = self._normals[:, arms].T, self._hinges.owner[arms]
        gradients, errors = planes or (normals[:0], gaps[:0])
        return Hinges(
            np.vstack([normals, gradients]),
            np.append(gaps, errors),
            np.append(owner, np.full(errors.size, self._hinges.arms.size)),
            np.append(self._capacities[arms], np.ones(errors.size)),
        )

    def _shares(self, arms: Indices, own: Array) -> Array:
        """Return every row's share, from those of some arms that are not active."""
        hinges, operators = self._hinges, self._arms.graph.operators
        self._multipliers = np.zeros(hinges.rows.size)
        self._multipliers[arms] = own * self._capacities[arms]
        shares, owner = np.zeros(operators.row_count), hinges.owner[arms]
        shares[hinges.rows[arms]] = own
        active = operators.row(owner, hinges.arms[owner].astype(np.intp))
        shares[active] = 1 - np.bincount(owner, own)[owner]
        return shares

    def _has_separate_ties(self) -> bool:
        """Tell whether the last multipliers mix true branches, as those of nested ties need not."""
        used = np.flatnonzero(self._multipliers)
        if not used.size:
            return True
        after = self._hinges.balance(self._multipliers).capacities[used]
        return bool(np.allclose(after, self._capacities[used], rtol=EXCESS, atol=0))
