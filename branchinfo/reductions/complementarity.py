"""Read `u * v == 0` or `u * v <= 0`, where other limits keep u and v above zero, as min(u, v) <= 0.

The product's gradient vanishes where both are zero, so it has no multipliers there, and a smooth
method creeps. The minimum is a kink: it can be paired, and the certificate can search its branches.

A sum of such products gives a minimum for each. In a single inequality one factor may have any
sign. A factor is known to be above zero if it is a multiple of the slack of a bound or a
constraint, or a sum of such. That is told from its values at a few points, so it may be written in
any way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress, groupby
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from branchinfo.base.arrays import Array, Mask, usual_units
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.frontends.names import Renumbered
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import TIED
from branchinfo.reductions.products import Product, Products
from branchinfo.reductions.reduction import Answer, Reduction

#: Two expressions are multiples of each other if they are to this share at this many points.
SAME, POINTS = 1e-9, 3


class _Arm(NamedTuple):
    """A factor, as `sign` times a node. It is the sum of slopes[k] * (limited[k] - its limit).

    `limited` counts the constraints and then the variables. It is empty if nothing limits the arm.
    """

    node: int
    sign: float
    limited: tuple[int, ...] = ()
    slopes: tuple[float, ...] = ()


class _Minimum(NamedTuple):
    """The constraint `row` has the term `coefficient` times the product of the `arms`."""

    row: int
    coefficient: float
    arms: list[_Arm]


class Complementarity(Reduction):
    """The program with a minimum in each product's row, and any further minima at the end."""

    def accepts(self) -> bool:
        return bool(self._minima)

    def apply(self) -> Program:
        original, compiled = self.original, self.original.graph.compiled
        key = [(each.row, [arm[:2] for arm in each.arms]) for each in self._minima]
        if compiled.with_minima[0] != key:
            compiled.with_minima = key, self._with_minima().compiled
        graph = GraphEncoder(compiled.with_minima[1], original.graph.p)
        count = graph.compiled.n_constraints
        lbg, ubg = np.resize(original.lbg, count), np.resize(original.ubg, count)
        is_signed = [all(arm.limited for arm in each.arms) for each in self._minima]
        lbg[self._rows], ubg[self._rows] = np.where(is_signed, 0.0, -np.inf), 0.0
        for k, is_lower in self._implied():
            (lbg if is_lower else ubg)[k] = -np.inf if is_lower else np.inf
        rows, sources = [each.row for each in self._minima], np.arange(count)
        sources[self._rows] = rows
        names = Renumbered(original.names, sources.tolist())
        reduced = replace(original, encoder=graph, graph=graph, lbg=lbg, ubg=ubg, names=names)
        if original.multipliers is None:
            return reduced
        of_products, lam_x = np.split(original.multipliers, [original.lbg.size])
        lam_g = np.resize(of_products, count)
        lam_g[self._rows] = np.abs(of_products[rows]) * self._slopes(original.x0)[1]
        return replace(reduced, multipliers=np.append(lam_g, lam_x))

    def invert(self, answer: Answer) -> Answer:
        """The products' multipliers follow from the minima's. The limits take up the difference."""
        if "lam_g" not in answer.multipliers:
            return answer
        count = self.original.lbg.size
        of_minima = answer.multipliers["lam_g"][self._rows]
        both = np.append(answer.multipliers["lam_g"][:count], answer.multipliers["lam_x"])
        least, slopes = self._slopes(answer.x)
        rows = np.array([each.row for each in self._minima])
        both[rows] = 0.0
        np.maximum.at(both, rows, np.divide(of_minima, slopes, out=0 * slopes, where=slopes > 0))
        for arm, excess in zip(least, of_minima - both[rows] * slopes, strict=True):
            for limited, slope in zip(arm.limited, arm.slopes, strict=True):
                both[limited] += excess * slope
        both[rows] *= np.sign([each.coefficient for each in self._minima])
        if (of_minima * (slopes == 0)).any() and not self.original.graph.operators.count:
            self._share_at_ties(answer.x, both, slopes == 0)
        return Answer(answer.x, {"lam_x": both[count:], "lam_g": both[:count]})

    def _share_at_ties(self, x: Array, both: Array, is_tied: Mask) -> None:
        """Fit the multipliers of the tied arms' limits, as a minimum's does not tell its split."""
        graph = self.original.graph
        tied = compress(self._minima, is_tied)
        limited = np.unique([k for each in tied for arm in each.arms for k in arm.limited])
        slopes = graph.linearise(graph.evaluate(x))
        normals = sparse.vstack([slopes.jacobian, sparse.identity(x.size)], "csr")
        residual = slopes.gradient + normals.T @ both
        both[limited] -= lsmr(normals[limited].T, residual, atol=SAME, btol=SAME)[0]

    def _implied(self) -> Iterator[tuple[int, bool]]:
        """Yield each constraint with a limit that min(u, v) == 0 implies, and if that is its lower.

        Such a limit would only repeat a row, and make the program more degenerate than it is.
        """
        for each in self._minima:
            for arm in each.arms if all(arm.limited for arm in each.arms) else ():
                if len(arm.limited) == 1 and arm.limited[0] < self.original.lbg.size:
                    yield arm.limited[0], arm.slopes[0] > 0

    def _slopes(self, x: Array) -> tuple[list[_Arm], Array]:
        """Return each minimum's least arm, and its term's slope in that. At a tie it has none."""
        values = self._products.evaluate(x, self.original.graph.p).tolist()
        least, slopes = [], []
        for _, coefficient, arms in self._minima:
            first, *others = sorted(arms, key=lambda arm: arm.sign * values[arm.node])
            sizes = [arm.sign * values[arm.node] for arm in others]
            least.append(first)
            slopes.append(abs(coefficient) * np.prod(sizes) if sizes[0] > TIED else 0.0)
        return least, np.array(slopes)

    @cached_property
    def _rows(self) -> np.ndarray:
        """By minimum: its row in the reduced program."""
        rows = np.array([each.row for each in self._minima])
        is_further = np.diff(rows, prepend=-1) == 0
        return np.where(is_further, self.original.lbg.size - 1 + is_further.cumsum(), rows)

    def _with_minima(self) -> GraphEncoder:
        products = self._products
        rows = dict(enumerate(products.g.nonzeros()))
        for row, (_, _, arms) in zip(self._rows.tolist(), self._minima, strict=True):
            sides = [
                products.nodes[a.node] if a.sign > 0 else -products.nodes[a.node] for a in arms
            ]
            rows[row] = ca.mmin(ca.vcat(sides))
        return self.original.graph.of(products.x, products.p, products.f, ca.vcat([*rows.values()]))

    @cached_property
    def _products(self) -> Products:
        program, compiled = self.original, self.original.graph.compiled
        has_zero = (program.ubg == 0) | (program.lbg == 0)
        if compiled.products[0] != has_zero.tobytes():
            compiled.products = has_zero.tobytes(), Products(program.graph, has_zero)
        return compiled.products[1]

    @cached_property
    def _minima(self) -> list[_Minimum]:
        program = self.original
        lower, upper = program.limits
        has_zero = (program.ubg == 0).any() or (program.lbg == 0).any()
        if program.encoder is not program.graph or not has_zero:
            return []
        if np.count_nonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))) < 2:
            return []
        with np.errstate(all="ignore"):
            if not self._products.terms:
                return []
            signs = _Signs(program, self._products)
        by_row = groupby(self._products.terms, key=lambda term: term.row)
        return [each for row, terms in by_row for each in signs.minima(row, list(terms))]


class _Signs:
    """Knows which nodes of some products are multiples of a slack, or constant."""

    def __init__(self, program: Program, products: Products) -> None:
        self._program, self._products = program, products
        lower, upper = program.limits
        points = _points_within_bounds(program)
        values = np.array([products.evaluate(x, program.graph.p) for x in points])
        nodes, constraints = np.hsplit(values, [len(products.nodes)])
        #: By node: its value if that is constant, and otherwise None.
        self._constants = [each[0] if len(set(each)) == 1 else None for each in nodes.T.tolist()]
        # A row of products must not vouch for a factor, as its limits are about to go.
        is_kept = lower < upper
        is_kept[[term.row for term in products.terms]] = False
        side, limited = np.nonzero(np.isfinite([lower, upper]) & is_kept)
        excesses = np.hstack([constraints, points])[:, limited]
        excesses -= np.where(side, upper[limited], lower[limited])
        #: By node: the arm that it makes, if it is a multiple of one slack.
        self._arms: dict[int, _Arm] = {}
        for node, k, slope in zip(*_multiples(nodes, excesses), strict=True):
            sign = np.sign(slope) * (-1.0 if side[k] else 1.0)
            self._arms[node] = _Arm(node, sign, (limited[k],), (sign * slope,))
        # A constant is a side of a pair, and no coefficient, if it is limited as the sides are.
        is_side = (side == 0) & (lower[limited] == 0) & (np.ptp(excesses, axis=0) == 0)
        sides = dict(zip(excesses[0, is_side].tolist(), limited[is_side], strict=True))
        self._sides = {
            node: _Arm(node, 1.0, (sides[value],), (1.0,))
            for node, value in enumerate(self._constants)
            if value in sides
        }

    def minima(self, row: int, terms: list[Product]) -> list[_Minimum]:
        """Return the minima that are equivalent to a row, or none if that is no complementarity."""
        found = [self._minimum(term) for term in terms]
        if any(len(each.arms) < 2 for each in found):
            return []
        lower, upper = self._program.lbg[row], self._program.ubg[row]
        free = [(each, k) for each in found for k, arm in enumerate(each.arms) if not arm.limited]
        if len(found) == len(free) == 1 and np.isinf([lower, upper]).any():
            ((_, coefficient, arms), k), wanted = free[0], 1.0 if upper == 0 else -1.0
            arms[k] = arms[k]._replace(sign=wanted * np.sign(coefficient))
            return [_Minimum(row, wanted * abs(coefficient), arms)] if coefficient else []
        signs = {np.sign(each.coefficient) for each in found}
        is_held = (signs == {1} and upper == 0) or (signs == {-1} and lower == 0)
        return found if is_held and not free else []

    def _minimum(self, term: Product) -> _Minimum:
        coefficient, arms = term.sign, []
        is_alone = sum(self._constants[node] is None for node in term.factors) == 1
        for node in term.factors:
            if is_alone and node in self._sides:
                arms.append(self._sides[node])
                continue
            if (constant := self._constants[node]) is None:
                arms.append(self._arms.get(node) or self._as_a_sum(node))
            coefficient *= arms[-1].sign if constant is None else constant
        return _Minimum(term.row, coefficient, arms)

    def _as_a_sum(self, node: int) -> _Arm:
        """Return the arm of a sum of slacks, or one that nothing limits."""
        parts = [(sign, self._arms.get(part)) for sign, part in self._products.summands[node]]
        known = [(sign, arm) for sign, arm in parts if arm]
        signs = {sign * arm.sign for sign, arm in known}
        if len(known) < len(parts) or len(signs) > 1:
            return _Arm(node, 1.0)
        limited, slopes = zip(*((*arm.limited, *arm.slopes) for _, arm in known), strict=True)
        return _Arm(node, signs.pop(), limited, slopes)


def _points_within_bounds(program: Program) -> Array:
    """Return `POINTS` points in general position near the start, as the model is defined there."""
    lbx, ubx = program.lbx, program.ubx
    x0 = program.x0.clip(lbx, ubx)
    sizes = np.minimum(usual_units(x0), (ubx - lbx) / 2)
    moves = sizes * generic(POINTS, x0.size)
    return x0 + np.where((x0 + moves > ubx) | (x0 + moves < lbx), -moves, moves)


def _multiples(own: Array, others: Array) -> tuple[list[int], list[int], list[float]]:
    """Return each column of `own` that is a multiple of one of the `others`, which, and by what.

    Sorting by the ratio of the first two entries finds them without comparing all pairs.
    """
    if not others.size:
        return [], [], []
    ratios = others[1] / others[0]
    order = np.argsort(ratios)
    wanted = own[1] / own[0]
    places = np.searchsorted(ratios[order], wanted - SAME * np.abs(wanted))
    nearest = order[places.clip(0, order.size - 1)]
    slopes = own[0] / others[0, nearest]
    misses = np.abs(own - slopes * others[:, nearest]).max(axis=0)
    at = np.flatnonzero(misses < SAME * np.abs(own).max(axis=0))
    return at.tolist(), nearest[at].tolist(), slopes[at].tolist()
