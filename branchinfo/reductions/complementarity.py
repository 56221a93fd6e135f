"""Read `p * q == 0`, on variables that are not negative, as the kink min(p, q) == 0.

The product's gradient vanishes where both are zero, so it has no multipliers there, and a smooth
method creeps. The minimum has two branches, which the certificate and `branch-sqp` can search.
A sum of such products, with positive factors, is a sum of minima.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import rows_of
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import TIED
from branchinfo.reductions.reduction import Answer, Reduction

#: A row is its sum of products if they agree to this share at a point in general position.
SAME = 1e-12
#: The minima count this many times, so that a product with a large factor is within `feastol` too.
WEIGHT = 1e3


class _Products(NamedTuple):
    """The constraint rows[k] has the term factors[k] x[first[k]] x[second[k]]."""

    rows: Indices
    first: Indices
    second: Indices
    factors: Array


class Complementarity(Reduction):
    """The program with minima in place of the products."""

    def accepts(self) -> bool:
        return self._products is not None and self._products.rows.size > 0

    def apply(self) -> Program:
        assert self._products is not None
        original = self.original
        key = np.array(self._products[:3]).tobytes()
        compiled = original.graph.compiled
        if compiled.with_minima[0] != key:
            compiled.with_minima = key, self._with_minima(self._products).compiled
        graph = GraphEncoder(compiled.with_minima[1], original.graph.p)
        is_kink = np.bincount(self._products.rows, minlength=original.lbg.size) > 0
        lbg, ubg = np.where(is_kink, -np.inf, original.lbg), np.where(is_kink, 0.0, original.ubg)
        return replace(original, encoder=graph, graph=graph, disjunctions=is_kink, lbg=lbg, ubg=ubg)

    def invert(self, answer: Answer) -> Answer:
        """The products' multipliers follow from the minima's. The bounds take up the difference."""
        if self._products is None or "lam_g" not in answer.multipliers:
            return answer
        x, (rows, first, second, factors) = answer.x, self._products
        lam_x, lam_g = (answer.multipliers[name].copy() for name in ("lam_x", "lam_g"))
        low, high = np.where(x[first] <= x[second], [first, second], [second, first])
        slopes, of_minima = np.abs(factors * x[high]), WEIGHT * lam_g[rows]
        needed = np.divide(of_minima, slopes, out=0 * slopes, where=x[high] > TIED)
        lam_g[rows] = 0.0
        np.maximum.at(lam_g, rows, needed)
        np.add.at(lam_x, low, of_minima - lam_g[rows] * slopes)
        lam_g[rows] *= np.sign(factors)
        return Answer(x, {"lam_x": lam_x, "lam_g": lam_g})

    @cached_property
    def _products(self) -> _Products | None:
        program = self.original
        is_signed = program.lbx == 0
        if np.count_nonzero(is_signed) < 2 or program.encoder is not program.graph:
            return None
        has_zero = (program.ubg == 0) | (program.lbg == 0)
        if not has_zero.any() or program.graph.has_linear_rows:
            return None
        with np.errstate(all="ignore"):
            return _find_products(program, is_signed, has_zero)

    def _with_minima(self, products: _Products) -> GraphEncoder:
        x, p, f, g = self.original.graph.expressions()
        minima = WEIGHT * ca.fmin(x[products.first.tolist()], x[products.second.tolist()])
        rows, place = np.unique(products.rows, return_inverse=True)
        pattern = ca.Sparsity.triplet(rows.size, place.size, place.tolist(), range(place.size))
        order = np.arange(g.numel())
        order[rows] = g.numel() + np.arange(rows.size)
        rewritten = ca.vertcat(g, ca.DM(pattern, 1) @ minima)[order.tolist()]
        return self.original.graph.of(x, p, f, rewritten)


def _find_products(program: Program, is_signed: Mask, has_zero: Mask) -> _Products | None:
    """Return the terms of the rows that are sums of such products."""
    graph, p = program.graph.derivatives, program.graph.p
    n, m = is_signed.size, has_zero.size
    pattern = graph.pattern
    first_row = graph.shape[0] - m
    is_signed = np.append(is_signed, np.zeros(graph.shape[1] - n, dtype=bool))
    owner = rows_of(pattern)
    # Each is of signed variables alone, and is flat where they are zero.
    at_zero = graph.first_order(np.where(is_signed, 0.0, 1.0), p)
    spoilt = np.bincount(
        owner, ~is_signed[pattern.indices] | (at_zero.jacobian != 0), graph.shape[0]
    )
    is_candidate = ((spoilt == 0) & (at_zero.rows == 0))[first_row:] & has_zero
    if not is_candidate.any() or graph.triangle is None:
        return None
    # The Hessians with the weights 1 and the rows' numbers give each term's factor and its row.
    z = np.abs(generic(1, graph.shape[1])[0])
    triangle = graph.triangle
    factors, numbered = (
        graph.second_order(z, p, np.concatenate([np.zeros(1 + first_row), is_candidate * weights]))
        for weights in (1, np.arange(m))
    )
    at = np.flatnonzero(np.isfinite(factors) & (factors != 0) & (triangle.rows != triangle.columns))
    rows = np.nan_to_num(np.rint(numbered[at] / factors[at])).clip(0, m - 1).astype(np.intp)
    first, second, factors = triangle.columns[at], triangle.rows[at], factors[at]
    total, values = (
        np.bincount(rows, factors * z[first] * z[second], m),
        graph.first_order(z, p).rows[first_row:],
    )
    signs = np.bincount(rows, np.sign(factors), m) / np.bincount(rows, minlength=m)
    is_held = ((signs == 1) & (program.ubg == 0)) | ((signs == -1) & (program.lbg == 0))
    kept = (is_candidate & is_held & (np.abs(total - values) <= SAME * np.abs(values)))[rows]
    return _Products(rows[kept], first[kept], second[kept], factors[kept])
