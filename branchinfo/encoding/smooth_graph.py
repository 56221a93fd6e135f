"""A smooth objective and rows of (z, p), with the derivatives that a Newton method calls for."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.limits import check_clock
from branchinfo.base.patterns import Triangle
from branchinfo.encoding.buffers import Buffered, transposed_pattern
from branchinfo.encoding.hessians import Hessian, hessian_of


class FirstOrder(NamedTuple):
    """Values and first derivatives. `jacobian` holds the entries of the graph's `pattern`."""

    objective: float
    rows: Array
    gradient: Array
    jacobian: Array


class Derivatives(ABC):
    """On fixed patterns."""

    #: Of the rows' Jacobian.
    shape: tuple[int, int]
    pattern: sparse.csr_matrix
    #: The pattern of the Lagrangian's Hessian, or None if there are no second derivatives.
    triangle: Triangle | None
    #: The Jacobian is the same for every z; and so is the Hessian.
    has_linear_rows: bool
    is_quadratic: bool

    @abstractmethod
    def first_order(self, z: Array, p: Array) -> FirstOrder:
        """Evaluate."""

    @abstractmethod
    def second_order(self, z: Array, p: Array, weights: Array) -> Array:
        """The `triangle`'s entries for weights @ [objective, rows]."""

    @abstractmethod
    def is_linear(self, rows: slice) -> bool:
        """Whether these rows are."""


class SmoothGraph(Derivatives):
    """By CasADi. Each derivative is taken once, and each function is built at its first use."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs, (self.objective, self.rows) = reopened(function)
        self.z = self.inputs[0]
        self.shape = self.rows.numel(), self.z.numel()

    def first_order(self, z: Array, p: Array) -> FirstOrder:
        record = self._first_order(z, p)
        count, size = self.shape
        ends = 1 + count, 1 + count + size
        return FirstOrder(
            record.item(0), record[1 : ends[0]], record[ends[0] : ends[1]], record[ends[1] :]
        )

    def second_order(self, z: Array, p: Array, weights: Array) -> Array:
        assert self._hessian is not None
        return self._hessian(z, p, weights)

    def is_linear(self, rows: slice) -> bool:
        return self.has_linear_rows or ca.is_linear(self.rows[rows], self.z)

    @cached_property
    def pattern(self) -> sparse.csr_matrix:
        return transposed_pattern(self._transposed_jacobian.sparsity())

    @cached_property
    def triangle(self) -> Triangle | None:  # type: ignore[override]
        return None if self._hessian is None else self._hessian.triangle

    @cached_property
    def has_linear_rows(self) -> bool:  # type: ignore[override]
        return not (self.shape[0] and ca.depends_on(self._transposed_jacobian, self.z))

    @cached_property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return self._hessian is not None and self.has_linear_rows and self._hessian.is_constant()

    @cached_property
    def lagrangian_gradient(self) -> tuple[list[Any], Any]:
        """([z, p, weights], the gradient of weights @ [objective, rows]), less what is linear."""
        weights = type(self.z).sym("weights", 1 + self.shape[0])
        if self.has_linear_rows:
            return [*self.inputs, weights], weights[0] * self._gradient
        check_clock()
        lagrangian = ca.dot(weights, ca.vertcat(self.objective, self.rows))
        return [*self.inputs, weights], ca.gradient(lagrangian, self.z)

    @cached_property
    def _gradient(self) -> Any:
        check_clock()
        return ca.gradient(self.objective, self.z)

    @cached_property
    def _transposed_jacobian(self) -> Any:
        """CasADi stores matrices by columns, so the entries come row by row."""
        check_clock()
        return ca.jacobian(self.rows, self.z).T

    @cached_property
    def _hessian(self) -> Hessian | None:
        return hessian_of(*self.lagrangian_gradient)

    @cached_property
    def _first_order(self) -> Buffered:
        outputs = [self.objective, self.rows, ca.densify(self._gradient), self._transposed_jacobian]
        check_clock()
        return Buffered(ca.Function("first_order", self.inputs, outputs))


def reopened(function: ca.Function) -> tuple[list[Any], list[Any]]:
    """New symbols, and the function's outputs inlined on them."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    inputs = [kind.sym("input", function.nnz_in(i)) for i in range(function.n_in())]
    return inputs, function.call(inputs, kind is ca.MX, False)
