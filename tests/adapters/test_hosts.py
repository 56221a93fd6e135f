"""The four hosts, plain and augmented: their answers, their verdicts and their options."""

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from branchinfo.problems.standard import NINE
from branchinfo_adapters.metrics import DenseMetric, LimitedMetric
from small_problems import AUGMENTED, CLASSICS, PLAIN, model, rosenbrock, solve

every_method = pytest.mark.parametrize("method", [*PLAIN, *AUGMENTED, "bigd"])


@pytest.mark.parametrize("method", PLAIN + AUGMENTED)
def test_classic_problems(method):
    for formula, x0, least in CLASSICS:
        result = solve(model(formula, 2), x0, method)
        assert result.success, formula.__name__
        assert result.fun == pytest.approx(least, abs=2e-5), formula.__name__


@pytest.mark.parametrize("method", AUGMENTED)
@pytest.mark.parametrize("name", NINE)
def test_the_nine_problems_at_fifty_variables(method, name):
    problem = bi.problems.get(name, 50)
    result = solve(problem.model, problem.x0, method)
    assert result.success
    assert min(abs(result.fun - least) for least in (problem.optimum, *problem.local_minima)) < 2e-4


@every_method
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_objective_s_scale_changes_no_verdict(method, scale):
    result = solve(model(lambda x: scale * (rosenbrock(x) + 1), 2), [-1.2, 1], method)
    assert result.success
    assert result.fun / scale == pytest.approx(1, abs=2e-4)


@every_method
def test_a_steep_kink_hides_no_gentle_slope(method):
    steep = model(lambda x: 1e6 * ca.fabs(x[0] + x[1]) + (x[0] - 1) ** 2, 2)
    result = solve(steep, [3, 1], method)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -1], atol=1e-2)


@every_method
@pytest.mark.parametrize(
    "formula",
    [lambda x: -ca.fabs(x[0]), lambda x: -x[0], lambda x: ca.fabs(x[0] - x[1]) - x[1] / 9],
)
def test_an_unbounded_problem_ends_soon(method, formula):
    assert solve(model(formula, 2), [1, 0], method, maxiter=2000).status == bi.Status.UNBOUNDED


@every_method
def test_a_jump_is_not_a_minimum(method):
    result = solve(model(lambda x: ca.if_else(x > 0, x, 1 - x)), [2], method)
    assert result.status == bi.Status.DISCONTINUOUS
    assert 0 < result.x[0] < 1e-4


@every_method
def test_values_and_gradients_that_are_not_finite(method):
    outside = solve(model(lambda x: x - ca.log(x) + ca.fabs(x - 3) / 4), [10], method)
    assert outside.success
    assert outside.x[0] == pytest.approx(4 / 3, abs=1e-3)
    edge = solve(model(lambda x: ca.sqrt(x) + x), [1], method)
    assert edge.status == bi.Status.STALLED
    assert edge.fun < 1e-3


class NoGradient(bi.Encoder):
    def evaluate(self, x):
        return bi.Point(x, float(x @ x), 0)

    def branch_value(self, code, x):
        return float(x @ x)

    def branch_gradient(self, code, x):
        return np.full(x.size, np.nan)


@every_method
def test_a_model_with_no_finite_gradient_stalls_and_says_so(method):
    result = solve(NoGradient(), [1, 2], method)
    assert result.status == bi.Status.STALLED
    assert "gradient is not finite" in result.message


@every_method
def test_an_early_limit_is_no_success(method):
    for limit in (1, 2, 5):
        result = solve(model(rosenbrock, 2), [-1.2, 1], method, maxiter=limit)
        assert (result.status, result.nit) == (bi.Status.ITERATION_LIMIT, limit)


@pytest.mark.parametrize("method", ["bundle", "bundle+branch", "trust-bundle"])
def test_a_bundle_of_four_cuts_converges_by_aggregation(method):
    problem = bi.problems.get("chained_lq", 8)
    result = solve(problem.model, problem.x0, method, max_cuts=4, tol=1e-4)
    assert max(row.bundle_size for row in result.history) == 4
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, abs=1e-3)


def test_a_huge_weight_is_not_taken_for_convergence():
    # The first gradient, and so the first weight, is 5e21.
    result = solve(model(lambda x: ca.exp(x) + 2 * ca.fabs(x)), [50], "bundle")
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("make", [lambda: DenseMetric(4, 2.0), lambda: LimitedMetric(4, 2.0, 9)])
def test_a_metric_meets_the_secant_condition(make):
    rng, metric = np.random.default_rng(0), make()
    for _ in range(6):
        unscaled = rng.normal(size=4)
        step = metric.unscale(unscaled)
        change = step * rng.uniform(1, 5, 4)
        metric.update(step, unscaled, change)
        np.testing.assert_allclose(metric.unscale(metric.scale(change)), step)


def test_limited_memory_takes_a_problem_that_the_dense_metric_refuses():
    n = 1_000_000
    large = model(lambda x: ca.sumsqr(x - 1) + ca.fabs(x[0]), n)
    with pytest.raises(bi.ModelError, match="memory"):
        solve(large, np.zeros(n), "qn")
    problem = bi.problems.get("chained_crescent_1", 2000)
    result = solve(problem.model, problem.x0, "qn+branch", memory=10)
    assert result.success
    assert result.fun < 1e-6


@pytest.mark.parametrize(
    ("method", "option"),
    [("gs", "backtrack"), ("gs", "radius"), ("bundle", "acceptance"), ("qn", "samples")],
)
def test_an_option_out_of_range_is_named(method, option):
    with pytest.raises(ValueError, match=option):
        solve(model(ca.fabs), [1], method, **{option: 0})


def test_a_seed_repeats_a_sampling_run():
    runs = [solve(model(rosenbrock, 2), [-1.2, 1], "gs", seed=s, maxiter=20).fun for s in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("method", PLAIN + AUGMENTED)
@pytest.mark.parametrize(
    "line",
    [
        lambda x: np.maximum(0, x) + np.minimum(0, x),
        lambda x: np.sign(x) * x - abs(x) + 2 * x - np.sign(x) ** 2 * x,
    ],
)
@pytest.mark.parametrize(
    "limits", [{}, {"bounds": [(-3, 0)]}, {"constraints": {"type": "ineq", "fun": lambda x: 3 - x}}]
)
def test_the_arms_taken_at_an_exact_tie_need_be_no_branch(method, line, limits):
    result = bi.minimize(
        lambda x: line(x[0]) + x[0] ** 2, [0], method=method, options={"finish": False}, **limits
    )
    assert result.fun == pytest.approx(-0.25, abs=1e-5)
