"""What is assumed about SciPy's private parts. A failure means that SciPy has changed them."""

import numpy as np
import pytest
from scipy import optimize, sparse

from branchinfo.base.scipy_internals import (
    KERNELS,
    memoised_function,
    times,
    unchecked,
    with_entries,
)

DENSE = np.array([[1.0, 0, 2], [0, 3, 4]])
each_kind = pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_matrix])


@each_kind
def test_a_matrix_has_no_field_that_is_not_set(kind):
    model = kind(DENSE)
    parts = model.data, model.indices, model.indptr
    real, forged = kind(parts, DENSE.shape), unchecked(kind, *parts, DENSE.shape)
    assert vars(forged).keys() == vars(real).keys()
    for name, field in vars(real).items():
        assert np.array_equal(vars(forged)[name], field), name
    forged.check_format()
    assert np.array_equal((forged @ forged.T).toarray(), DENSE @ DENSE.T)


@each_kind
def test_unsorted_entries_are_not_taken_for_sorted(kind):
    indices, starts = np.array([1, 0], np.int32), np.array([0, 2, 2], np.int32)
    forged = unchecked(kind, np.ones(2), indices, starts, (2, 2))
    assert not forged.has_sorted_indices
    assert not forged.has_canonical_format


@each_kind
def test_other_entries_leave_the_original_as_it_was(kind):
    original = kind(DENSE)
    doubled = with_entries(original, 2 * original.data)
    assert np.array_equal(doubled.toarray(), 2 * DENSE)
    assert np.array_equal(original.toarray(), DENSE)


@each_kind
def test_the_compiled_product_is_found_and_right(kind):
    assert KERNELS[kind] is not None
    assert np.array_equal(times(kind(DENSE), np.arange(3.0)), DENSE @ np.arange(3.0))


def test_the_function_behind_scipys_wrapper_is_found():
    def with_gradient(x):
        return x @ x, 2 * x

    def method(fun, x0, jac, **_):
        return optimize.OptimizeResult(found=memoised_function(jac))

    assert optimize.minimize(with_gradient, [1.0], jac=True, method=method).found is with_gradient
