"""A product with a dense data matrix, as a node of a CasADi graph that BLAS evaluates.

CasADi holds every matrix as a sparse one, and converting a large one costs as much as a solve.
"""

import weakref
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.encoding.shield import shielded

#: With a matrix of this many entries, and a vector with at most this share of nonzeros, it pays to
#: gather their columns. That is so for a lasso's iterates, and for a sweep along an axis.
MANY_ENTRIES, SPARSE = 15_000, 0.15

_BY_ADDRESS: "weakref.WeakValueDictionary[int, DataProduct]" = weakref.WeakValueDictionary()

#: A graph that calls a product cannot be pickled. While this is set, traces make none.
portable_graphs: ContextVar[bool] = ContextVar("portable_graphs", default=False)


class DataProduct(ca.Callback):
    """v -> matrix @ v. A graph does not keep it alive, so whoever keeps the graph must."""

    def __init__(self, matrix: Array, is_shared: bool = False) -> None:
        """The matrix is stored by columns, unless it `is_shared` with another product."""
        super().__init__()
        self.matrix = matrix if is_shared else np.asfortranarray(matrix, float)
        self._skips_zeros = not is_shared and matrix.size >= MANY_ENTRIES
        self.construct("data_product", {})
        _BY_ADDRESS[hash(self)] = self

    @staticmethod
    def behind(function: ca.Function) -> "DataProduct | None":
        """The product that a function in a graph is, if it is one."""
        return _BY_ADDRESS.get(hash(function))

    def of(self, column: ca.MX) -> ca.MX:
        """The product with a dense column."""
        return shielded(self.call([column])[0])

    # What follows is the interface of `casadi.Callback`.

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.matrix.shape[1], 1)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.matrix.shape[0], 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        if outputs[0] is not None:
            v = np.zeros(self.matrix.shape[1]) if inputs[0] is None else np.frombuffer(inputs[0])
            matrix = self.matrix
            if self._skips_zeros and np.count_nonzero(v) <= SPARSE * v.size:
                used = v.nonzero()[0]
                matrix, v = matrix[:, used], v[used]
            with np.errstate(all="ignore"):
                np.matmul(matrix, v, out=np.frombuffer(outputs[0]))
        return 0

    def has_forward(self, count: int) -> bool:
        return True

    def has_reverse(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, *signature: Any) -> ca.Function:
        return self._derivative(self, count, name, *signature)

    def get_reverse(self, count: int, name: str, *signature: Any) -> ca.Function:
        return self._derivative(self._transposed, count, name, *signature)

    @cached_property
    def _transposed(self) -> "DataProduct":
        return DataProduct(self.matrix.T, is_shared=True)

    def _derivative(
        self, product: "DataProduct", count: int, name: str, *signature: Any
    ) -> ca.Function:
        rows, columns = self.matrix.shape
        unused = [ca.MX.sym("unused", ca.Sparsity(size, 1)) for size in (columns, rows)]
        seeds = ca.MX.sym("seeds", product.matrix.shape[1], count)
        return ca.Function(name, [*unused, seeds], [product.map(count)(seeds)], *signature)
