"""Read `p * q == 0`, on variables that are not negative, as the kink min(p, q) == 0.

The product's gradient vanishes where both are zero, so it has no multipliers there, and a smooth
method creeps. The minimum has two branches, which the certificate and `branch-sqp` can search.
A sum of such products, with positive factors, is a sum of minima.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.patterns import rows_of
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import TIED
from branchinfo.result import Result, Status
from branchinfo.solving.stage import set_status

#: A row is its sum of products if they agree to this share at a point in general position.
SAME = 1e-12
#: The minima count this many times, so that a product with a large factor is within `feastol` too.
WEIGHT = 1e3


@dataclass(frozen=True)
class Complementarity:
    """The `original`'s constraint rows[k] has the term factors[k] x[first[k]] x[second[k]]."""

    original: Program
    rows: Indices
    first: Indices
    second: Indices
    factors: Array

    @classmethod
    def of(cls, program: Program) -> Complementarity | None:
        """Those of a program's constraints that are of this kind, if there are any."""
        is_signed = program.lbx == 0
        if np.count_nonzero(is_signed) < 2 or program.encoder is not program.graph:
            return None
        has_zero = (program.ubg == 0) | (program.lbg == 0)
        if not has_zero.any() or program.graph.compiled.lifted.derivatives.has_linear_rows:
            return None
        with np.errstate(all="ignore"):
            terms = _products(program, is_signed, has_zero)
        return cls(program, *terms) if terms and terms[0].size else None

    def program(self) -> Program:
        """With minima in place of the products."""
        original, key = self.original, np.array([self.rows, self.first, self.second]).tobytes()
        compiled = original.graph.compiled
        if compiled.with_minima[0] != key:
            compiled.with_minima = key, CompiledGraph(self._graph(compiled))
        graph = GraphEncoder(compiled.with_minima[1], original.graph.p)
        is_kink = np.bincount(self.rows, minlength=original.lbg.size) > 0
        limits = {
            "lbg": np.where(is_kink, -np.inf, original.lbg),
            "ubg": np.where(is_kink, 0.0, original.ubg),
        }
        return replace(original, encoder=graph, graph=graph, disjunctions=is_kink, **limits)  # type: ignore[arg-type]

    def restate(self, result: Result, feastol: float) -> None:
        """Give a result the violation and the multipliers of the constraints as written."""
        result.maxcv = self.original.maxcv(self.original.graph.evaluate(result.x))
        result.update(self.multipliers(result.x, result))
        if result.success and result.maxcv > feastol:
            set_status(result, Status.STALLED, "The method ended at an infeasible point.")

    def multipliers(self, x: Array, found: dict[str, Any]) -> dict[str, Array]:
        """Those of the products, from those of the minima. The bounds take up the difference."""
        if "lam_g" not in found:
            return {}
        lam_x, lam_g = found["lam_x"].copy(), found["lam_g"].copy()
        is_first = x[self.first] <= x[self.second]
        low, high = np.where(is_first, [self.first, self.second], [self.second, self.first])
        slopes, of_minima = self.factors * x[high], WEIGHT * lam_g[self.rows]
        needed = np.divide(of_minima, np.abs(slopes), out=0 * slopes, where=x[high] > TIED)
        lam_g[self.rows] = 0.0
        np.maximum.at(lam_g, self.rows, needed)
        np.add.at(lam_x, low, of_minima - lam_g[self.rows] * np.abs(slopes))
        lam_g[self.rows] *= np.sign(self.factors)
        return {"lam_x": lam_x, "lam_g": lam_g}

    def _graph(self, compiled: CompiledGraph) -> ca.Function:
        lifted = compiled.lifted
        f, g = lifted.closed([lifted.f, lifted.g])
        minima = WEIGHT * ca.fmin(lifted.x[self.first.tolist()], lifted.x[self.second.tolist()])
        rows, place = np.unique(self.rows, return_inverse=True)
        sums = ca.DM(
            ca.Sparsity.triplet(rows.size, place.size, place.tolist(), range(place.size)), 1
        )
        order = np.arange(g.numel())
        order[rows] = g.numel() + np.arange(rows.size)
        return ca.Function(
            "model", [lifted.x, lifted.p], [f, ca.vertcat(g, sums @ minima)[order.tolist()]]
        )


def _products(program: Program, is_signed: np.ndarray, has_zero: np.ndarray) -> tuple[Any, ...]:
    """(row, first, second, factor) for the terms of the rows that are sums of such products."""
    graph, p, n, m = (
        program.graph.compiled.lifted.derivatives,
        program.graph.p,
        is_signed.size,
        has_zero.size,
    )
    pattern, first_row = graph.pattern, graph.shape[0] - m
    is_signed = np.append(is_signed, np.zeros(graph.shape[1] - n, dtype=bool))
    owner = rows_of(pattern)
    # Each is of signed variables alone, and is flat where they are zero.
    at_zero = graph.first_order(1.0 - is_signed, p)
    spoilt = np.bincount(
        owner, ~is_signed[pattern.indices] | (at_zero.jacobian != 0), graph.shape[0]
    )
    is_candidate = ((spoilt == 0) & (at_zero.rows == 0))[first_row:] & has_zero
    if not is_candidate.any() or graph.triangle is None:
        return ()
    # The Hessians with the weights 1 and the rows' numbers give each term's factor and its row.
    z, triangle = np.abs(generic(1, graph.shape[1])[0]), graph.triangle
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
    return rows[kept], first[kept], second[kept], factors[kept]
