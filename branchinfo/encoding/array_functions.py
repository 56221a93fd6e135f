"""A NumPy function and its Jacobian, as a node of a CasADi graph."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.ledger import Stop
from branchinfo.encoding.shield import shielded


class ArrayFunction(ca.Callback):
    """From `size` numbers to a `pattern`'s nonzeros. Whoever keeps the graph must keep this too.

    Its `jacobian` is another such function; or a pattern, if it is zero; or None, if there is none.
    """

    def __init__(
        self,
        name: str,
        size: int,
        pattern: ca.Sparsity,
        function: Callable[[Array], Array],
        jacobian: "ArrayFunction | ca.Sparsity | None" = None,
    ) -> None:
        super().__init__()
        self._size, self._pattern = size, pattern
        self._function, self._jacobian = function, jacobian
        self.construct(name, {})

    def of(self, column: ca.MX) -> ca.MX:
        """The function of a dense column."""
        return shielded(self.call([column])[0])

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
            try:
                np.frombuffer(outputs[0])[:] = self._function(x).ravel("F")
            except Stop:  # It cannot pass through CasADi, so `Buffered` raises it again.
                return 1
        return 0

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, *signature: Any) -> ca.Function:
        x, unused = ca.MX.sym("x", self._size), ca.MX.sym("unused", ca.Sparsity(self.size_out(0)))
        given = self._jacobian
        jacobian = given.of(x) if isinstance(given, ArrayFunction) else ca.MX(given, 0)
        return ca.Function(name, [x, unused], [jacobian], *signature)

    def has_jac_sparsity(self, output: int, input: int) -> bool:
        return isinstance(self._jacobian, ca.Sparsity)

    def get_jac_sparsity(self, output: int, input: int, symmetric: bool) -> ca.Sparsity:
        return self._jacobian
