"""All uses of SciPy's private parts. `tests/base/test_scipy_internals.py` fails if they change.

Most make sparse matrices without SciPy's checks, and other files take those from `arrays` and
`patterns`. On small matrices the public calls take 2 to 10 times as long, which adds about a tenth
to a small solve.
"""

import inspect
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_TOOLS = getattr(sparse, "_sparsetools", None)
#: By kind of matrix: SciPy's compiled product with a vector, or None if it has moved.
KERNELS = {
    sparse.csr_matrix: getattr(_TOOLS, "csr_matvec", None),
    sparse.csc_matrix: getattr(_TOOLS, "csc_matvec", None),
}
_EMPTY = {kind: kind((0, 0)) for kind in KERNELS}


def with_entries(matrix: Any, entries: NDArray[np.float64]) -> Any:
    """Return a compressed sparse matrix with this one's pattern, and other entries."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=entries)
    return other


def unchecked(
    kind: type, entries: NDArray[np.float64], indices: Any, starts: Any, shape: Any
) -> Any:
    """Return a compressed matrix of this kind, from arrays that are known to be right."""
    matrix = with_entries(_EMPTY[kind], entries)
    vars(matrix).update(indices=indices, indptr=starts, _shape=(int(shape[0]), int(shape[1])))
    return matrix


def times(
    matrix: sparse.csr_matrix | sparse.csc_matrix, v: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return matrix @ v, for doubles."""
    kernel = KERNELS.get(type(matrix))
    shape = matrix.shape
    if kernel is None or v.shape != shape[1:]:
        return matrix @ v
    product = np.zeros(shape[0])
    kernel(*shape, matrix.indptr, matrix.indices, matrix.data, v, product)
    return product


def memoised_function(jac: Any) -> Any:
    """Return the user's function if `jac` is the wrapper that SciPy makes for jac=True, or None.

    `scipy.optimize.minimize` hands a custom method only the wrapper, and not the function.
    """
    if inspect.ismethod(jac) and type(jac.__self__).__name__ == "MemoizeJac":
        return vars(jac.__self__)["fun"]
    return None
