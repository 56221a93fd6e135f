"""`certify`: its verdicts, and that its directions descend."""

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from models import function


class Taxicab(bi.Encoder):
    def evaluate(self, x):
        code = tuple(np.where(x >= 0, 1, -1))
        return bi.Point(x, self.branch_value(code, x), code)

    def branch_value(self, code, x):
        return float(np.dot(code, x))

    def branch_gradient(self, code, x):
        return np.array(code, dtype=float)


CASES = [
    (ca.norm_1, [0, 0, 0], True),
    (ca.norm_1, [0, 1e-3, 0], False),
    (ca.norm_2, [0, 0], True),
    (lambda x: ca.fabs(x / 1e-6 - 1), [1.5e-6], False),
    (lambda x: ca.sumsqr(x - 1), [1, 1 + 1e-9], True),
    (lambda x: ca.sumsqr(x - 1), [1, 1.001], False),
    (lambda x: ca.fmax(x[0], x[1]), [0, 0], False),
    (lambda x: x**2 - ca.fabs(x), [0], False),
    (lambda x: ca.sumsqr(x) - ca.norm_2(x), [0, 0], False),
    (lambda x: 2 * ca.fabs(x) - ca.fabs(x), [0], True),
    (lambda x: ca.fabs(x[0]) + ca.fmin(x[1], 0), [0, 0], False),
    (lambda x: ca.if_else(x > 1, x - 1, 1 - x), [1], True),
    (lambda x: ca.if_else(x > 1, 1 - x, 0), [1], False),
]


@pytest.mark.parametrize("factor", [1, 1e-6, 1e6])
@pytest.mark.parametrize(("formula", "x", "stationary"), CASES)
def test_verdict_and_direction(formula, x, stationary, factor):
    model = function(len(x), lambda at: factor * formula(at))
    certificate = bi.certify(model, x)
    assert certificate.is_stationary is stationary
    if stationary:
        assert certificate.stationarity <= 1e-6
        assert certificate.descent_direction is None
    else:
        assert np.linalg.norm(certificate.descent_direction) == pytest.approx(1)
        for step in (certificate.step, certificate.step / 100):
            assert float(model(x + step * certificate.descent_direction)) < float(model(x))


@pytest.mark.parametrize("name", bi.problems.names())
def test_the_solver_and_the_certificate_agree(name):
    problem = bi.problems.get(name, 30)
    assert not bi.certify(problem.model, problem.x0).is_stationary
    assert bi.certify(problem.model, bi.minimize(problem.model, problem.x0).x).is_stationary


@pytest.mark.parametrize("model", [function(2, ca.norm_1), Taxicab()])
def test_bounds_and_constraints_count(model):
    above = {"type": "ineq", "fun": lambda x: x[0] - 1}
    assert bi.certify(model, [0.0, 0.0]).is_stationary
    assert not bi.certify(model, [1.0, 0.0]).is_stationary
    assert bi.certify(model, [1.0, 0.0], bounds=[(1, 2), (None, None)]).is_stationary
    assert bi.certify(model, [1.0, 0.0], constraints=above).is_stationary
    infeasible = bi.certify(model, [0.0, 0.0], constraints=above)
    assert (infeasible.is_stationary, infeasible.maxcv) == (False, 1)
    assert not bi.certify(model, [0.0, 0.0], bounds=[(1, 2), (None, None)]).is_stationary


def test_a_hidden_kink_is_tested_by_nearby_gradients():
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [1, 0, 1])
    assert bi.certify(table, [1.0]).is_stationary
    assert bi.certify(table, [0.9]).descent_direction == pytest.approx([1])


def test_the_edge_of_a_jump_is_not_stationary():
    model = function(1, lambda x: ca.if_else(x > 0, x, 1 - x))
    assert not bi.certify(model, [1e-13]).is_stationary
