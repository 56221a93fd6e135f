"""Call a CasADi function through preallocated arrays, which is several times faster."""

import threading

import casadi as ca
import numpy as np

from branchinfo.arrays import Array
from branchinfo.errors import ModelError


class Buffered:
    """A function with one output, returned as its nonzeros. Each thread has its own buffers."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._local = threading.local()

    def __call__(self, *arguments: Array) -> Array:
        try:
            inputs, output, evaluate, buffer = self._local.buffers
        except AttributeError:
            inputs, output, evaluate, buffer = self._local.buffers = self._allocate()
        for slot, argument in zip(inputs, arguments, strict=True):
            slot[:] = argument
        try:
            evaluate()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise EvaluationError(f"The model could not be evaluated: {error}") from error
        return np.full(output.size, np.nan) if buffer.ret() else output.copy()

    def _allocate(self) -> tuple[object, ...]:
        function = self.function
        buffer, evaluate = function.buffer()
        inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        output = np.zeros(function.nnz_out(0))
        for i, slot in enumerate(inputs):
            buffer.set_arg(i, slot.data)
        buffer.set_res(0, output.data)
        return inputs, output, evaluate, buffer


class EvaluationError(ModelError):
    """A function inside the model, such as an integrator or a callback, raised an error."""
