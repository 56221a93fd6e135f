"""A NumPy function and its Jacobian, as a node of a CasADi graph."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array


class ArrayFunction(ca.Callback):
    """From `size` numbers to a `pattern`'s nonzeros. Whoever keeps the graph must keep this too.

    One that `is_stepped` has a result for each number, and is constant between its steps.
    """

    def __init__(
        self,
        name: str,
        size: int,
        pattern: ca.Sparsity,
        function: Callable[[Array], Array],
        jacobian: "ArrayFunction | None" = None,
        is_stepped: bool = False,
    ) -> None:
        super().__init__()
        self._is_stepped = is_stepped
        self._size, self._pattern, self._function, self._jacobian = (
            size,
            pattern,
            function,
            jacobian,
        )
        self.construct(name, {})

    def of(self, column: ca.MX) -> ca.MX:
        """The function of a dense column."""
        return self.call([column])[0]

    # What follows is the interface of `casadi.Callback`.

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size, 1)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._pattern

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        if outputs[0] is not None:
            x = np.zeros(self._size) if inputs[0] is None else np.frombuffer(inputs[0]).copy()
            np.frombuffer(outputs[0])[:] = self._function(x).ravel("F")
        return 0

    def has_jacobian(self) -> bool:
        return self._is_stepped or self._jacobian is not None

    def get_jacobian(self, name: str, *signature: Any) -> ca.Function:
        x, unused = ca.MX.sym("x", self._size), ca.MX.sym("unused", ca.Sparsity(self.size_out(0)))
        jacobian = (
            self._jacobian.of(x)
            if self._jacobian is not None
            else ca.MX(ca.Sparsity.diag(self._size), 0)
        )
        return ca.Function(name, [x, unused], [jacobian], *signature)

    def has_jac_sparsity(self, output: int, input: int) -> bool:
        return self._is_stepped

    def get_jac_sparsity(self, output: int, input: int, symmetric: bool) -> ca.Sparsity:
        return ca.Sparsity.diag(self._size)
