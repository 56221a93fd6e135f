"""Call a CasADi function through preallocated arrays, which is several times faster."""

import threading
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.limits import check_evaluations
from branchinfo.base.patterns import LARGE, blank, unchecked


class Buffered:
    """A function that returns its outputs' nonzeros in one array.

    Each thread has its buffers, and keeps them unless they are large.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._local = threading.local()

    def __call__(self, *arguments: Array | float) -> Array:
        try:
            inputs, output, evaluate, buffer = self._local.buffers
        except AttributeError:
            inputs, output, evaluate, buffer = buffers = self._allocate()
            if output.size <= LARGE:
                self._local.buffers = buffers
        for slot, argument in zip(inputs, arguments, strict=True):
            slot[:] = argument
        try:
            evaluate()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise EvaluationError(f"The model could not be evaluated: {error}") from error
        if buffer.ret():
            check_evaluations()  # A limit may have ended a black box's differences.
            return np.full(output.size, np.nan)
        return output if output.size > LARGE else output.copy()

    def _allocate(self) -> tuple[Any, ...]:
        function = self.function
        buffer, evaluate = function.buffer()
        inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        output = np.zeros(function.nnz_out())
        start = 0
        for i, slot in enumerate(inputs):
            buffer.set_arg(i, slot.data)
        for i in range(function.n_out()):
            buffer.set_res(i, output[start : (start := start + function.nnz_out(i))].data)
        return inputs, output, evaluate, buffer


def transposed_pattern(pattern: ca.Sparsity) -> sparse.csr_matrix:
    """A matrix of ones whose rows are the pattern's columns."""
    indices, starts = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
    return unchecked(sparse.csr_matrix, blank(indices.size), indices, starts, pattern.shape[::-1])


class EvaluationError(ModelError):
    """A function inside the model, such as an integrator or a callback, raised an error."""
