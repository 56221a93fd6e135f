"""`certify`: its verdicts, and that its directions descend."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import branchinfo as bi
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.certificate.verdict import examine
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.host import Hint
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


@pytest.mark.parametrize("name", bi.problems.sets["standard"])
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


def examined(formula, x, weights=None, **limits):
    """The certificate, and the number of subproblems that it solved."""
    program, ledger = Program.of(describe(formula, x, **limits)), Ledger(Settings())
    hint = None if weights is None else Hint(np.array(weights, dtype=float))
    return examine(program, program.encoder.evaluate(program.x0), 1e-6, ledger, hint), ledger.nqp


def test_right_multipliers_cost_no_subproblem_and_wrong_ones_change_nothing():
    def tilted(x):
        return abs(x[0]) + x[0] / 2 + (x[1] - 1) ** 2

    found, subproblems = examined(tilted, [0, 1], [0.25, 0.75])
    assert (found.proven, subproblems) == (True, 0)
    for weights in ([1, 0], [-5, 1e9], [np.nan, np.inf]):
        assert examined(tilted, [0, 1], weights)[0].proven
        assert not examined(tilted, [0, 1.1], weights)[0].is_stationary


def test_multipliers_on_a_kink_that_nothing_depends_on_prove_nothing():
    def slope(x):
        return np.array([0, -1]) @ np.r_[np.maximum(0, x[0]), x[0]]

    for weights in ([-1, 1], [1, -1]):
        assert not examined(slope, [0], weights)[0].is_stationary


@pytest.mark.parametrize("size", [1e3, 1e10, 1e20])
def test_multipliers_that_cancel_each_other_excuse_no_slope(size):
    pair = [LinearConstraint([[1, 1]], -np.inf, 1), LinearConstraint([[1, 1]], 1, np.inf)]
    found, _ = examined(lambda x: x @ x, [0.6, 0.4], [size - 1, -size], constraints=pair)
    assert not found.is_stationary


@pytest.mark.parametrize("name", ["maxq", "chained_lq", "chained_cb3_1", "chained_cb3_2", "brown2"])
def test_the_gate_solves_no_subproblem_where_all_ties_are_convex(name):
    problem = bi.problems.get(name, 100)
    result = bi.minimize(problem.model, problem.x0, plugins=[CountSubproblems()])
    assert result.proven
    assert result.nqp == result.by_last_iteration


class CountSubproblems:
    @bi.hookimpl
    def iteration_ended(self, run):
        run.state(self, list).append(run.ledger.nqp)

    @bi.hookimpl
    def finish(self, run, result):
        result.by_last_iteration = run.state(self, list)[-1]


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (function(2, ca.norm_1), "auto", None),
        (function(2, ca.norm_2), "gs+branch", None),
        (function(2, ca.norm_1), bi.augment(lambda fun, x0: 0 * x0), None),
        (function(2, ca.norm_1), "bundle", "own test"),
        (function(2, ca.norm_1), "bigd", "own test"),
        (function(2, ca.norm_1), bi.augment("qn", finish=False), "own test"),
        (Taxicab(), "auto", "hand-written"),
    ],
)
def test_proven_says_who_judged(model, method, reason):
    result = bi.minimize(model, [1.0, -2.0], method=method)
    assert result.success
    assert result.proven is (reason is None)
    assert "not proven" not in result.message if reason is None else reason in result.message


def test_a_foreign_answer_under_constraints_is_judged_on_the_constraints():
    above = {"type": "ineq", "fun": lambda x: x[0] - 1}
    for answer, right in (([1.0, 0.0], True), ([1.0, 1e-3], False)):
        solver = bi.augment(lambda fun, x0, answer=answer: answer, finish=False)
        result = solver(function(2, ca.norm_1), [3, 3], constraints=above)
        assert (result.success, result.proven) == (right, right)
