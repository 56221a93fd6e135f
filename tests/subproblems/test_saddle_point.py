"""The KKT matrix's inertia and the polish against dense algebra, for dense and sparse factors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from branchinfo.subproblems.active_set import Precision, polished
from branchinfo.subproblems.libraries import InteriorPoint
from branchinfo.subproblems.saddle_point import SaddlePoint
from branchinfo.subproblems.sparse_qp import SparseQP

SIZES = [8, 200]
PRECISION = Precision(tolerance=1e-12, regularisation=3e-8)


def differences(n):
    return sparse.csr_matrix(np.diff(np.eye(n), axis=0))


@pytest.mark.parametrize("n", SIZES)
def test_the_inertia_is_that_on_the_subspace(n):
    hessian, rows = sparse.diags(np.cos(np.arange(n))), differences(n)[::2]
    basis = linalg.null_space(rows.toarray())
    least = np.linalg.eigvalsh(basis.T @ (hessian @ basis)).min()
    assert SaddlePoint(hessian, rows, -least + 1e-3, 1e-9).is_definite
    assert not SaddlePoint(hessian, rows, -least - 1e-3, 1e-9).is_definite


@pytest.mark.parametrize("n", SIZES)
def test_a_singular_matrix_is_not_definite(n):
    assert not SaddlePoint(sparse.csr_matrix((n, n)), sparse.csr_matrix((0, n)), 0, 0).is_definite


@pytest.mark.parametrize("n", SIZES)
def test_the_polish_is_exact_with_repeated_rows_and_a_bound(n):
    """The rising sequence that is nearest to a falling one is constant, here at its bound."""
    rows = sparse.vstack([-differences(n)] * 2, "csc")
    upper = np.r_[np.full(n - 1, np.inf), 0.25]
    identity, zeros = sparse.identity(n, format="csc"), np.zeros(rows.shape[0])
    qp = SparseQP(identity, -np.linspace(1, 0, n), rows, zeros, np.full(n, -np.inf), upper)
    rough = InteriorPoint().solve(qp, 1e-6)
    active = rough.rows > qp.h - rows @ rough.v

    exact = polished(qp, active, np.sign(rough.bounds), PRECISION, rough.rows)

    assert exact.v == pytest.approx(0.25, abs=1e-11)
    assert exact.v + qp.c + rows.T @ exact.rows + exact.bounds == pytest.approx(0, abs=1e-11)
    assert exact.rows.min() >= 0
    concave = replace(qp, P=-identity, upper=np.full(n, np.inf))
    assert polished(concave, active, np.zeros(n), PRECISION) is None
