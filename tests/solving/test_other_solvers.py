"""`augment` on solvers that cannot be edited, and the Ipopt adapter."""

import importlib.util
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.optimize

import branchinfo as bi
from branchinfo.problems.standard import NINE
from models import function, has_no_descent, solve, solve_nlp

VALLEY = function(2, lambda x: ca.fabs(x[0] - 1) + 5 * ca.fabs(x[1] - x[0] ** 2))
needs_ipopt = pytest.mark.skipif(
    importlib.util.find_spec("cyipopt") is None, reason="cyipopt is not installed"
)


def is_minimum(problem, value):
    return any(
        value == pytest.approx(f, rel=1e-7, abs=1e-7)
        for f in (problem.optimum, *problem.local_minima)
    )


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize("name", NINE)
def test_scipy_is_taken_to_the_optimum(name, method):
    problem = bi.problems.get(name, 50)
    solver = bi.augment(lambda fun, x0: scipy.optimize.minimize(fun, x0, jac=True, method=method))
    result = solver(problem.model, problem.x0)
    assert result.success
    assert is_minimum(problem, result.fun)
    assert result.fun <= result.stages[0].fun + 1e-12
    assert result.njev == sum(stage.njev for stage in result.stages)


def test_a_stationary_answer_needs_no_finish():
    result = bi.augment(lambda fun, x0: [1, 1])(VALLEY, [0, 0])
    assert result.success
    assert len(result.stages) == 1


def test_without_a_finish_the_answer_is_only_tested():
    result = bi.augment(lambda fun, x0: x0 / 2, finish=False)(VALLEY, [4, 0])
    assert result.status == bi.Status.STALLED
    assert result.fun <= 21


def test_a_solver_that_raises_loses_nothing():
    def fragile(fun, x0):
        value, gradient = fun(np.array([0.5, 0.25]))
        raise ZeroDivisionError(f"at {value} with {gradient.size} slopes")

    result = bi.augment(fragile)(VALLEY, [0, 3])
    first = result.stages[0]
    assert (first.status, first.fun) == (bi.Status.FAILED, 0.5)
    assert "ZeroDivisionError: at 0.5 with 2 slopes" in result.message
    assert result.success
    assert result.x == pytest.approx([1, 1])


def test_a_limit_passes_through_a_solver_that_catches_errors():
    def stubborn(fun, x0):
        while True:
            try:
                x0 = x0 - 1e-3 * fun(x0)[1]
            except Exception:
                continue

    result = bi.augment(stubborn)(VALLEY, [0, 3], maxiter=5)
    assert (result.status, result.nit) == (bi.Status.ITERATION_LIMIT, 5)


@pytest.mark.parametrize("answer", [None, "done", [1, 2, 3], [np.nan, 0], {"y": 1}, 1j])
def test_nonsense_gets_a_clear_error(answer):
    with pytest.raises(bi.PluginError, match="must return 2 numbers"):
        bi.augment(lambda fun, x0: answer)(VALLEY, [0, 0])


@needs_ipopt
@pytest.mark.parametrize("name", NINE)
def test_ipopt_with_branches_solves_the_nine(name):
    problem = bi.problems.get(name, 200)
    result = bi.minimize(
        problem.model, problem.x0, method="ipopt+branch", options={"finish": False}
    )
    assert result.success
    assert is_minimum(problem, result.fun)


@needs_ipopt
@pytest.mark.parametrize("name", ["chained_lq", "chained_cb3_1", "brown2"])
def test_plain_ipopt_fails_at_kinks_and_says_so(name):
    problem = bi.problems.get(name, 200)
    options = {"ipopt": {"max_iter": 100}}
    result = bi.minimize(problem.model, problem.x0, method="ipopt", options=options)
    assert result.status == bi.Status.STALLED
    assert problem.optimum + 1e-3 < result.fun <= float(problem.model(problem.x0))


@needs_ipopt
@pytest.mark.parametrize("method", ["ipopt", "ipopt+branch"])
def test_ipopt_on_a_smooth_constrained_model(method, capfd):
    solution, stats = solve_nlp(ca.sum1, ca.sumsqr, [1, 0], method, ubg=2)
    assert stats["success"]
    assert solution["x"] == pytest.approx([-1, -1])
    assert solution["lam_g"] == pytest.approx([0.5])
    assert capfd.readouterr() == ("", "")


@needs_ipopt
@pytest.mark.parametrize(
    ("formula", "x0"),
    [
        (lambda x: ca.sumsqr(x) - ca.norm_1(x), [0, 0, 0]),
        (lambda x: ca.sumsqr(ca.fmax(x, 0) - ca.DM([1, -1])) + ca.sumsqr(x - 1), [-3, 3]),
        (lambda x: ca.if_else(x > 0, (x - 1) ** 2, 1 - x), [-4]),
        (lambda x: x - ca.log(x) + ca.fabs(x - 3) / 4, [10]),
        (lambda x: ca.if_else(x > 1, 2 * (x**2 - 1), 0) + (x - 2) ** 2, [0]),
        (lambda x: ca.sign(x) * x + (x - 0.2) ** 2, [1]),
        (lambda x: 3 * ca.norm_2(x[:2]) + ca.norm_2(x[1:] - 1) + ca.sumsqr(x - 0.5), [1, 2, 3]),
        (lambda x: ca.sumsqr(x) - ca.norm_2(x), [1, 1]),
    ],
)
def test_ipopt_switches_arms_until_certified(formula, x0):
    result = solve(formula, x0, "ipopt+branch", options={"finish": False})
    assert result.success
    assert has_no_descent(formula, result.x)


class FromTheOtherSide:
    """Gives Ipopt the model as written, from another start."""

    @bi.hookimpl
    def smooth_programs(self, run):
        program = run.program.as_written()
        assert program.functions.values(np.array([-1.0, 2])) == pytest.approx([6, -2])
        assert program.functions.jacobian.pattern.shape == (1, 2)
        return run.evaluate((yield replace(program, start=np.array([-3.0, 1]))))


@needs_ipopt
def test_a_plugin_changes_the_program_as_written():
    result = bi.minimize(
        lambda x: (abs(x[0]) - 2) ** 2 + x[1] ** 2 + 1,
        [3, 1],
        method="ipopt",
        constraints={"type": "ineq", "fun": lambda x: x[0] * x[1]},
        plugins=[FromTheOtherSide()],
    )
    assert result.x == pytest.approx([-2, 0], abs=1e-5)


@needs_ipopt
@pytest.mark.parametrize("method", ["ipopt", "ipopt+branch"])
def test_a_study_counts_the_work_of_ipopt(method):
    (record,) = bi.compare(["maxq"], [method], sizes=5, workers=1, out=None).runs
    assert min(record.nfev, record.njac, record.nhess) >= record.nit > 5


@needs_ipopt
def test_ipopt_keeps_limits_and_names_a_bad_option():
    result = bi.minimize(VALLEY, [0, 3], method="ipopt+branch", options={"maxiter": 2})
    assert (result.status, result.nit) == (bi.Status.ITERATION_LIMIT, 2)
    with pytest.raises(ValueError, match="no_such_option"):
        bi.minimize(VALLEY, [0, 3], method="ipopt", options={"ipopt": {"no_such_option": 1}})


@needs_ipopt
def test_ipopt_takes_any_type_of_number(capfd):
    given = {"max_cpu_time": 60, "mu_init": np.float32(0.5), "max_iter": np.int64(50)}
    given |= {"acceptable_iter": 5.0, "obj_scaling_factor": np.int32(2), "sb": True}
    result = bi.minimize(lambda x: (x[0] - 1) ** 2, [3], method="ipopt", options={"ipopt": given})
    assert result.success and capfd.readouterr().out == ""
    with pytest.raises(ValueError, match="not a valid setting"):
        bi.minimize(VALLEY, [0, 3], method="ipopt", options={"ipopt": {"tol": -1}})


@needs_ipopt
def test_ipopt_says_why_it_did_not_start():
    options = {"ipopt": {"linear_solver": "pardiso"}}
    result = bi.minimize(VALLEY, [0, 3], method="ipopt", options=options)
    assert result.status == bi.Status.FAILED
    assert "failed to start" in result.message and "libpardiso" in result.message
