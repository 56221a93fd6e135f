"""A smooth objective and rows of (z, p), with the functions that a Newton method calls."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
from scipy import sparse

from branchinfo.arrays import Array
from branchinfo.encoding.buffers import Buffered, SparseBuffered, transposed_pattern


class FirstOrder(NamedTuple):
    """Values and first derivatives. `jacobian` holds the entries of the graph's `pattern`."""

    objective: float
    rows: Array
    gradient: Array
    jacobian: Array


class SmoothGraph:
    """SX or MX expressions. Each derivative is taken once, and each function built at first use."""

    def __init__(self, inputs: list[Any], objective: Any, rows: Any) -> None:
        self.inputs, self.objective, self.rows, self.z = inputs, objective, rows, inputs[0]
        self.shape = rows.numel(), self.z.numel()

    @cached_property
    def gradient(self) -> Any:
        """Of the objective."""
        return ca.densify(ca.gradient(self.objective, self.z))

    @cached_property
    def transposed_jacobian(self) -> Any:
        """Of the rows. CasADi stores matrices by columns, so its entries come row by row."""
        return ca.jacobian(self.rows, self.z).T

    @cached_property
    def pattern(self) -> sparse.csr_matrix:
        """Of the Jacobian."""
        return transposed_pattern(self.transposed_jacobian.sparsity())

    @cached_property
    def lagrangian_gradient(self) -> tuple[list[Any], Any]:
        """([z, p, weights], the gradient of weights @ [objective, rows])."""
        weights = type(self.z).sym("weights", 1 + self.shape[0])
        if self.has_linear_rows:
            return [*self.inputs, weights], weights[0] * ca.gradient(self.objective, self.z)
        lagrangian = ca.dot(weights, ca.vertcat(self.objective, self.rows))
        return [*self.inputs, weights], ca.gradient(lagrangian, self.z)

    @cached_property
    def whole_hessian(self) -> Any:
        """The derivative of `lagrangian_gradient`, or None if the model has none."""
        try:
            slope = self.lagrangian_gradient[1]
            return ca.jacobian(slope, self.z)
        except RuntimeError:
            return None

    @cached_property
    def hessian(self) -> SparseBuffered | None:
        """(z, p, weights) -> its lower triangle."""
        if self.whole_hessian is None:
            return None
        inputs = self.lagrangian_gradient[0]
        return SparseBuffered(ca.Function("hessian", inputs, [ca.triu(self.whole_hessian)]))

    @cached_property
    def has_linear_rows(self) -> bool:
        """Whether the Jacobian is the same for every z."""
        return not ca.depends_on(self.transposed_jacobian, self.z)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is too."""
        hessian = self.whole_hessian
        if hessian is None or not self.has_linear_rows:
            return False
        return not (hessian.nnz() and ca.depends_on(hessian, self.z))

    def is_linear_beyond(self, n: int) -> bool:
        """Whether the Hessian is clearly zero outside its first `n` rows and columns."""
        return self.hessian is not None and self.hessian.pattern.indptr[n] == self.hessian.pattern.nnz

    def first_order(self, z: Array, p: Array) -> FirstOrder:
        """Evaluate, in one call."""
        record, (count, size) = self._first_order(z, p), self.shape
        ends = 1 + count, 1 + count + size
        return FirstOrder(
            record.item(0), record[1 : ends[0]], record[ends[0] : ends[1]], record[ends[1] :]
        )

    @cached_property
    def _first_order(self) -> Buffered:
        outputs = [self.objective, self.rows, self.gradient, self.transposed_jacobian]
        return Buffered(ca.Function("first_order", self.inputs, outputs))
