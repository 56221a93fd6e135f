"""What every method shares: options, limits, interruption, silence, threads and the result."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import branchinfo as bi
from models import function

METHODS = ["auto", "gs", "bigd", "bundle+branch", "trust-bundle", "qn+branch"]
PROBLEM = bi.problems.get("chained_lq", 10)
FIRST_VALUE = float(PROBLEM.model(PROBLEM.x0))


def minimize(**more):
    return bi.minimize(PROBLEM.model, PROBLEM.x0, **more)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "bgid"}, "Unknown method 'bgid'.*bigd"),
        ({"options": {"maxitre": 3}}, "Unknown option 'maxitre'. Did you mean 'maxiter'.*maxtime"),
        ({"options": {"maxiter": -1}}, "maxiter must be a number that is not negative"),
        ({"options": {"maxiter": 2.5}}, "maxiter must be a whole number"),
        ({"options": {"disp": "yes"}}, "disp must be True or False"),
        ({"options": {"hessian": "sr1"}}, "'exact' or 'bfgs'"),
        ({"tol": float("nan")}, "tol must be a number"),
        ({"plugins": ["nothing"]}, "Unknown plugin"),
        ({"bounds": [(1, 0)] * 10}, r"bounds on x\[0\] admit no value"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(**arguments)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("signal", "word"), [(KeyboardInterrupt, "Interrupted"), (StopIteration, "callback")]
)
def test_an_interruption_keeps_the_best_point(method, signal, word):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 3:
            raise signal

    result = minimize(method=method, callback=callback)
    assert (result.success, result.status, result.nit) == (False, bi.Status.INTERRUPTED, 3)
    assert word in result.message
    assert result.fun <= min(seen) < FIRST_VALUE
    assert result.fun == pytest.approx(float(PROBLEM.model(result.x)))


@pytest.mark.parametrize("method", METHODS)
def test_limits(method):
    assert minimize(method=method, options={"maxtime": 0}).status == bi.Status.TIME_LIMIT
    result = minimize(method=method, options={"maxiter": 2})
    assert (result.status, result.nit, len(result.history)) == (bi.Status.ITERATION_LIMIT, 2, 2)


@pytest.mark.parametrize("method", METHODS)
def test_silent_unless_asked(method, capfd):
    minimize(method=method)
    assert capfd.readouterr() == ("", "")
    minimize(method=method, options={"disp": True})
    out, err = capfd.readouterr()
    assert out == ""
    assert "iteration 1 " in err
    assert "Converged" in err


def test_solves_repeat_exactly_in_threads_and_nested():
    alone = {method: minimize(method=method).x for method in METHODS}
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(lambda method: minimize(method=method).x, METHODS * 2))
    for method, x in zip(METHODS * 2, together, strict=True):
        assert np.array_equal(x, alone[method])
    nested = minimize(callback=lambda _: minimize(options={"maxiter": 1}))
    assert np.array_equal(nested.x, alone["auto"])


def test_augment_finishes_unless_told_not_to():
    result = bi.augment("gs")(PROBLEM.model, PROBLEM.x0)
    assert result.method == "gs+branch"
    assert [stage.method for stage in result.stages] == ["gs+branch", "branch-sqp"]
    assert result.fun == pytest.approx(PROBLEM.optimum, rel=1e-10)
    assert result.nit == sum(stage.nit for stage in result.stages) == len(result.history)
    assert len(bi.augment("gs")(PROBLEM.model, PROBLEM.x0, finish=False).stages) == 1


def test_the_result_is_short_and_can_be_pickled():
    result = bi.minimize(function(500, ca.norm_1), np.ones(500))
    assert len(repr(result)) < 600
    assert len(pickle.loads(pickle.dumps(result)).active_kinks) == 500


class Duck:
    """An encoder that subclasses nothing, and is careless with its types."""

    def evaluate(self, x):
        return SimpleNamespace(value=np.abs(x - 1).sum(keepdims=True), code=tuple(x >= 1))

    def branch_value(self, code, x):
        return np.where(code, 1, -1) @ (x - 1)

    def branch_gradient(self, code, x):
        return [[1 if above else -1] for above in code]


@pytest.mark.parametrize("method", METHODS)
def test_anything_with_the_methods_is_an_encoder(method):
    result = bi.minimize(Duck(), [3, -2], method=method)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_a_broken_encoder_is_named():
    class Listed(Duck):
        def evaluate(self, x):
            return bi.Point(x, 1.0, [0])

    class Short(Duck):
        def branch_gradient(self, code, x):
            return [1]

    with pytest.raises(bi.PluginError, match=r"Listed\.evaluate.*hashable"):
        bi.minimize(Listed(), [0, 0])
    with pytest.raises(bi.PluginError, match=r"Short\.branch_gradient returned 1"):
        bi.minimize(Short(), [0, 0])


def test_an_encoded_model_takes_new_constraints_and_drops_its_own():
    opti = ca.Opti()
    v = opti.variable(2)
    opti.minimize(ca.norm_1(v - 1))
    opti.subject_to(v[0] + v[1] <= 0)
    result = bi.minimize(bi.encode(opti), [-1, -1], constraints=LinearConstraint([[1, 0]], 2, 3))
    assert result.x == pytest.approx([2, 1])
    assert pickle.loads(pickle.dumps(bi.minimize(opti))).fun == pytest.approx(2)


def test_a_plugin_field_outlives_the_finish():
    class Mark:
        @bi.hookimpl
        def finish(self, result):
            result.mark = result.nit

    result = bi.augment("gs", plugins=["BranchBundle", Mark()])(PROBLEM.model, PROBLEM.x0)
    assert len(result.stages) == 2
    assert result.mark == result.stages[0].nit


@pytest.mark.parametrize("method", ["ebigd", "bigd-nearest", *METHODS])
def test_an_unbounded_model_ends_promptly(method):
    result = bi.minimize(
        lambda x: abs(x[1]) - x[0], [1, 1], method=method, options={"maxiter": 1000}
    )
    assert result.status == bi.Status.UNBOUNDED


class Untested(bi.Host):
    """Meets the point 1, and then claims that 3 is the answer."""

    tests_its_answer = False

    def solve(self, run, start):
        run.evaluate(np.array([1.0]))
        return bi.Outcome(bi.Status.CONVERGED, run.evaluate(np.array([3.0])), 0.0)


@pytest.mark.parametrize("minimiser", [0, 3])
def test_a_host_without_a_test_is_not_believed(minimiser):
    result = bi.augment(Untested(), finish=False)(lambda x: abs(x[0] - minimiser), [5.0])
    assert result.success == (minimiser == 3)


def test_the_measure_of_a_refused_answer_is_not_given_for_another_point():
    result = bi.augment(Untested(), finish=False)(lambda x: abs(x[0]), [5.0])
    assert result.x == [1]
    assert np.isnan(result.stationarity)


def test_an_earlier_stage_does_not_inherit_the_multipliers_of_another_point():
    class Unbeatable:
        @bi.hookimpl
        def finish(self, result):
            result.fun = -1e9

    solver = bi.augment(lambda fun, x0: x0, plugins=[Unbeatable()])
    result = solver(PROBLEM.model, PROBLEM.x0, bounds=[(-1, 1)] * 10, options={"maxiter": 1})
    assert "lam_x" in result.stages[-1]
    assert np.array_equal(result.x, result.stages[0].x)
    assert "lam_x" not in result
