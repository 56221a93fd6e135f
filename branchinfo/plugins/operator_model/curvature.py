"""The Lagrangian's curvature as a matrix in x: exact and sparse, or by BFGS."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.linearisation.hessian import with_norms
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.run import Run
from branchinfo.subproblems.convexify import convexified

#: An output that depends on more variables than this would fill the Hessian in.
WIDE = 64
#: Above this many variables, the quasi-Newton matrix is a multiple of the identity.
DENSE_LIMIT = 1500
#: Wide outputs are kept as coordinates only if there are this many variables for each of them, and
#: for each of `WIDE`.
FEW = 4
#: Slopes that are filled to this share are multiplied densely, for up to this many variables each.
FILLED, DENSE_VARIABLES = 0.2, 10
#: One update lowers the curvature along its step to no less than this share (Powell's 0.2).
DAMPING = 0.2


@dataclass(frozen=True)
class Curvature:
    """A symmetric matrix in (dx, t), where t = wide @ dx are a few outputs with dense slopes."""

    matrix: sparse.csr_matrix
    wide: sparse.csr_matrix | None = None

    @cached_property
    def convex(self) -> sparse.csr_matrix:
        """The matrix itself if it is positive semidefinite, else one near it that is."""
        return convexified(self.matrix)

    @property
    def is_convex(self) -> bool:
        """Whether the matrix is positive semidefinite."""
        return self.convex is self.matrix


class Curvatures:
    """Gives the curvature at each iterate."""

    def __init__(self, run: Run, exact: bool) -> None:
        self._run, self._exact = run, exact
        self._last: Piecewise | None = None
        self._bfgs: Array | None = None
        self._scale = 0.0

    def at(self, form: Piecewise, weights: Array, cones: Indices) -> Curvature:
        """The curvature for these multipliers. A norm that has a cone carries its own."""
        weights = np.where(form.usable, form.raw_weights(weights), 0.0)
        hessian = (
            self._run.differentiate(form.encoder.hessian, form.point, weights)
            if self._exact
            else None
        )
        if hessian is None:
            self._exact = False
            hessian = sparse.block_diag(
                [self._secant(form, weights), sparse.csr_matrix((form.m, form.m))], "csr"
            )
        return _projected(form, with_norms(hessian, form, weights, cones))

    def forget(self) -> None:
        """Start the quasi-Newton matrix afresh, as its old curvature may be what holds a step."""
        self._bfgs, self._scale = None, 0.0

    def _secant(self, form: Piecewise, weights: Array) -> sparse.csr_matrix:
        last, self._last = self._last, form
        if last is not None and last is not form:
            change = form.lagrangian_gradient(weights) - last.lagrangian_gradient(weights)
            self._learn(form.x - last.x, form.branch.pull_back(change))
        if self._bfgs is None:
            return self._scale * sparse.identity(form.n, format="csr")
        return sparse.csr_matrix(self._bfgs)

    def _learn(self, step: Array, change: Array) -> None:
        """Powell's damped BFGS update."""
        slope = float(step @ change)
        if not np.isfinite(slope):
            return
        if self._bfgs is None:
            if slope <= 0:
                return
            self._scale = slope / float(step @ step)
            if step.size > DENSE_LIMIT:
                return
            self._bfgs = self._scale * np.eye(step.size)
        image = self._bfgs @ step
        expected = step @ image
        if expected > 0:
            share = (
                1.0
                if slope >= DAMPING * expected
                else (1 - DAMPING) * expected / (expected - slope)
            )
            change = share * change + (1 - share) * image
            self._bfgs += (
                np.outer(change, change) / (step @ change) - np.outer(image, image) / expected
            )


def _projected(form: Piecewise, hessian: sparse.csr_matrix) -> Curvature:
    """Replace dy by its slope on the active branch, keeping a few wide outputs as coordinates."""
    n = form.n
    curved = np.zeros(n + form.m, dtype=bool)
    curved[hessian.indices[hessian.data != 0]] = True
    outputs = np.flatnonzero(curved[n:])
    if not outputs.size:
        if hessian.indices.max(initial=0) >= n:
            return Curvature(hessian[:n, :n])
        return Curvature(
            sparse.csr_matrix((hessian.data, hessian.indices, hessian.indptr[: n + 1]), (n, n))
        )
    places = np.r_[np.arange(n), n + outputs]
    hessian, slopes = hessian[places][:, places], form.branch.tangent[outputs]
    is_wide = np.diff(slopes.indptr) > WIDE
    wide = None
    basis = sparse.vstack([sparse.identity(n, format="csr"), slopes], format="csr")
    if 0 < is_wide.sum() < n / FEW and n > FEW * WIDE:
        wide, kept = slopes[is_wide], np.r_[np.zeros(n, dtype=bool), is_wide]
        own = sparse.identity(kept.size, format="csc")[:, kept]
        basis = sparse.hstack([sparse.diags(1.0 - kept) @ basis, own], format="csr")
    elif slopes.nnz > FILLED * n * outputs.size and n <= DENSE_VARIABLES * outputs.size:
        dense = basis.toarray()
        return Curvature(sparse.csr_matrix(dense.T @ (hessian @ dense)))
    return Curvature((basis.T @ (hessian @ basis)).tocsr(), wide)
