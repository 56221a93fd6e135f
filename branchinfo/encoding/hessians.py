"""The Hessian of a Lagrangian, from its gradient.

CasADi colours a Hessian's pattern in a time that grows with the square of its longest column, and
cannot be interrupted. A fit has such columns: each coefficient meets each residual. So a large
Hessian's dense columns are left out of the colouring, and are evaluated one product at a time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.limits import check_clock
from branchinfo.base.patterns import Triangle, rows_of
from branchinfo.encoding.buffers import Buffered, transposed_pattern
from branchinfo.encoding.sizes import MOST_CURVATURES

#: With fewer variables than this, even a dense Hessian is coloured in about a second.
LARGE = 1000
#: The rows that are looked at to find the dense columns. CasADi finds this many in one sweep.
SAMPLE = 64
#: A column is dense if it is in this many of those rows, and so seems to have `LONG` entries.
HITS, LONG = 4, 200


class Hessian(ABC):
    """Of a gradient in z, which is a function of the `inputs` z, p and the weights."""

    triangle: Triangle

    @abstractmethod
    def __call__(self, z: Array, p: Array, weights: Array) -> Array:
        """The entries of the `triangle`."""

    @abstractmethod
    def is_constant(self) -> bool:
        """Whether it is the same for every z."""


def hessian_of(inputs: list[Any], gradient: Any) -> Hessian | None:
    """The Hessian, or None if there are no second derivatives, or too many."""
    size = inputs[0].numel()
    try:
        if size < LARGE:
            return _Coloured(inputs, gradient)
        rows = np.random.default_rng(0).choice(size, SAMPLE, replace=False).tolist()
        hits = np.diff(ca.jacobian_sparsity(gradient[rows], inputs[0]).colind())
        if hits.sum() * size / SAMPLE > MOST_CURVATURES:
            return None
        dense = np.flatnonzero(hits >= max(HITS, LONG * SAMPLE / size))
        return _Bordered(inputs, gradient, dense) if dense.size else _Coloured(inputs, gradient)
    except RuntimeError:
        return None


def hessian_times(inputs: list[Any], gradient: Any) -> Buffered:
    """The function (z, p, weights, v) -> the Hessian times v, which does not form it."""
    v = type(gradient).sym("v", inputs[0].numel())
    product = ca.densify(ca.jtimes(gradient, inputs[0], v))
    return Buffered(ca.Function("hessian_times", [*inputs, v], [product]))


class _Coloured(Hessian):
    """CasADi's own, in the first of the inputs."""

    def __init__(self, inputs: list[Any], gradient: Any) -> None:
        check_clock()
        self._inputs = inputs
        try:
            whole = ca.jacobian(gradient, inputs[0], {"symmetric": True})
        except RuntimeError:  # An opaque call can make the pattern uneven.
            whole = ca.jacobian(gradient, inputs[0])
        #: CasADi stores matrices by columns, so this is the lower triangle by rows.
        self._upper = ca.triu(whole)
        self.triangle = Triangle(transposed_pattern(self._upper.sparsity()))

    def __call__(self, *arguments: Array) -> Array:
        return self._function(*arguments)

    def is_constant(self) -> bool:
        return not (self._upper.nnz() and ca.depends_on(self._upper, self._inputs[0]))

    @cached_property
    def _function(self) -> Buffered:
        check_clock()
        return Buffered(ca.Function("hessian", self._inputs, [self._upper]))


class _Bordered(Hessian):
    """The `dense` columns by products, and the block of the other variables by colouring."""

    def __init__(self, inputs: list[Any], gradient: Any, dense: Indices) -> None:
        z, size = inputs[0], inputs[0].numel()
        self._z, self._gradient, self._dense = z, gradient, dense
        self._others = others = np.setdiff1d(np.arange(size), dense)
        self._times = hessian_times(inputs, gradient)
        self._block = self._block_of_others(inputs)
        sweeps = []
        for first in range(0, dense.size, SAMPLE):
            check_clock()
            rows = gradient[dense[first : first + SAMPLE].tolist()]
            sweeps.append(transposed_pattern(ca.jacobian_sparsity(rows, z).T))
        border = sparse.vstack(sweeps, "csr")
        columns = dense[rows_of(border)]
        rows = border.indices
        is_first = (rows >= columns) | ~np.isin(rows, dense)  # Where two meet, one is enough.
        counts = np.bincount(rows_of(border)[is_first], minlength=dense.size)
        columns, rows = columns[is_first], rows[is_first]
        #: For each dense column, the rows that are taken from its product.
        self._taken = np.split(rows, np.cumsum(counts)[:-1])
        block = self._block.triangle
        lower = np.append(np.maximum(rows, columns), others[block.rows])
        upper = np.append(np.minimum(rows, columns), others[block.columns])
        self._order = np.lexsort((upper, lower))
        self.triangle = Triangle(
            sparse.csr_matrix((np.ones(lower.size), (lower, upper)), (size, size))
        )

    def __call__(self, z: Array, p: Array, weights: Array) -> Array:
        parts = []
        for column, rows in zip(self._dense, self._taken, strict=True):
            check_clock()
            axis = np.zeros(z.size)
            axis[column] = 1.0
            parts.append(self._times(z, p, weights, axis)[rows])
        parts.append(self._block(z[self._others], z[self._dense], p, weights))
        return np.concatenate(parts)[self._order]

    def is_constant(self) -> bool:
        return not any(ca.which_depends(self._gradient, self._z, 2, False))

    def _block_of_others(self, inputs: list[Any]) -> _Coloured:
        """The Hessian in the other variables. Its inputs are those, the dense ones and the rest."""
        kind = type(self._gradient)
        others = self._others
        parts = kind.sym("others", others.size), kind.sym("dense", self._dense.size)
        z = ca.vertcat(*parts)[np.argsort(np.append(others, self._dense)).tolist()]
        gradient = ca.substitute([self._gradient], [self._z], [z])[0]
        return _Coloured([*parts, *inputs[1:]], ca.vec(gradient[others.tolist()]))
