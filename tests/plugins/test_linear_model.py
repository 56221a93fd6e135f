"""The piecewise-linear model: its QP, its step model, and what the hosts gain from it."""

import math
import runpy
from statistics import geometric_mean

import casadi as ca
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import branchinfo as bi
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.linear_model import Factor
from branchinfo.plugins.arms_model import Arms
from branchinfo.subproblems import proximal
from branchinfo.subproblems.simplex import SimplexQP
from locations import EXAMPLES
from random_kinks import KinkedModel
from small_problems import AUGMENTED, PLAIN, solve

seeds = given(st.integers(0, 2**32))
cases = settings(max_examples=40, derandomize=True, deadline=None)


def model_at(function, x):
    encoder = bi.encode(function, len(x))
    return Arms.of(encoder, Ledger(Settings())).model(encoder.evaluate(np.array(x, float)))


def convex_function(rng, n, m):
    a, b, c = rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=n)
    return [
        lambda x: np.abs(a @ x - b).sum(),
        lambda x: np.abs(a @ x - b).max() + c @ x / n,
        lambda x: np.maximum(a @ x - b, 0).sum() + np.abs(np.diff(x)).sum(),
        lambda x: np.maximum(np.abs(a @ x - b) - 0.5, 0.2 * x[0]).sum() + np.abs(x).max(),
        lambda x: np.where(a @ x > b, 3 * (a @ x - b), b - a @ x).sum(),
        lambda x: np.maximum.accumulate(np.cumsum(a @ x - b)).sum() / m,
    ][rng.integers(6)]


@cases
@seeds
def test_the_step_on_a_convex_model_is_its_proximal_point(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.choice([2, 8, 150]), rng.choice([3, 40, 200])
    function, x = convex_function(rng, n, m), rng.normal(size=n)
    factor = [
        Factor(0.7),
        Factor(0.0, np.eye(n) + rng.normal(size=(n, n)) / n),
        Factor(0.7, *rng.normal(size=(2, 3, n)) / n),
    ][rng.integers(3)]
    step = model_at(function, x).minimise(factor)
    matrix = factor.after(np.eye(n))
    least = bi.minimize(lambda u: function(x + matrix @ u) + u @ u / 2, np.zeros(n)).fun
    reached = function(x + step.direction)
    assert reached + step.scaled @ step.scaled / 2 - least <= 5e-3 * (function(x) - least) + 1e-7
    assert step.decrease == pytest.approx(function(x) - reached, rel=0.02, abs=1e-6)


@cases
@seeds
def test_the_model_of_nested_and_concave_kinks_never_promises_too_much(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    first, second, cost = rng.normal(size=(4, n)), rng.normal(size=(3, 4)), rng.normal(size=3)

    def function(x):
        return cost @ np.maximum(second @ np.abs(first @ x - 1), x[0]) + np.abs(x).min()

    x = rng.normal(size=n)
    step = model_at(function, x).minimise(Factor(1.0))
    assert function(x) - function(x + step.direction) >= 0.98 * step.decrease - 1e-9


@pytest.mark.parametrize("method", AUGMENTED)
@settings(cases, max_examples=12)
@seeds
@example(seed=212)
@example(seed=496)
def test_no_host_claims_a_point_from_which_every_branch_descends(method, seed):
    """At 0 the kinks tie, and their arms, chosen apart, make branches that do not exist."""
    model = KinkedModel(seed)
    tilt = 100 * np.eye(model.n)[0] * (seed % 2)

    def objective(x):
        return model.cost @ model.values(x) + np.sum((x - tilt) ** 2) / 2

    result = solve(objective, np.zeros(model.n), method, maxiter=300)
    if result.success:
        offsets = 1e-4 * np.random.default_rng(0).normal(size=(400, model.n))
        encoder = bi.encode(objective, model.n)
        gradients = [encoder.gradient(encoder.evaluate(result.x + offset)) for offset in offsets]
        assert SimplexQP().solve(np.array(gradients)).norm < 0.02


@pytest.mark.parametrize("method", AUGMENTED)
def test_kinks_that_cancel_do_not_make_a_slope_stationary(method):
    result = solve(
        lambda x: abs(x[0]) - abs(x[0] * 1.0 + 0.0 * x[1]) + (x @ x + x[0]) / 2, [0, 0], method
    )
    np.testing.assert_allclose(result.x, [-0.5, 0], atol=1e-3)


def test_the_correction_bends_a_step_back_onto_a_curved_kink():
    def function(x):
        return 20 * abs(x @ x - 1) - x[0]

    model = model_at(function, [0.6, 0.8])
    step = model.minimise(Factor(0.3))
    trial = bi.encode(function, 2).evaluate(model.centre.x + step.direction)
    corrected = model.centre.x + model.minimise(Factor(0.3), trial=trial).direction
    assert trial.value > model.centre.value > function(corrected)


def test_the_interior_point_methods_are_polished_to_a_vertex(monkeypatch):
    monkeypatch.setattr(proximal, "FEW_BOUNDS", 0)
    a = np.random.default_rng(0).normal(size=(300, 6))
    step = model_at(lambda x: np.abs(a @ x).sum(), np.full(6, 1e-7)).minimise(Factor(1.0))
    np.testing.assert_allclose(step.direction, -1e-7, rtol=1e-4)


def evaluations(solver, name, n=20, **options):
    """The values and derivative calls up to a gap of 1e-5, or with limits, to the end."""
    problem = bi.problems.get(name, n)
    goal = problem.optimum + 1e-5 * max(1, abs(problem.optimum))

    limits = {"bounds": problem.bounds, "constraints": problem.constraints}
    limits = {key: limit for key, limit in limits.items() if limit}

    def stop(result):
        if result.fun <= goal and not limits:
            raise StopIteration

    options = {"finish": False, "maxeval": 30_000, **options}
    result = bi.minimize(
        problem.model, problem.x0, method=solver, callback=stop, options=options, **limits
    )
    is_solved = result.fun <= goal and result.maxcv <= 1e-6
    return result.nfev + result.njev if is_solved else math.inf


SAMPLE = ("shor", "wong2", "maxquad", "colville1", "maxl", "chained_cb3_1", "test29_6", "test29_17")


@pytest.mark.parametrize("host", PLAIN)
def test_each_host_needs_a_third_of_its_evaluations(host):
    gains = [evaluations(host, name) / evaluations(f"{host}+branch", name) for name in SAMPLE]
    assert min(gains) > 1
    assert geometric_mean(min(gain, 100) for gain in gains) > 3


@pytest.mark.parametrize(
    ("file", "plain"),
    [("subclass_solver.py", "GradientSampling"), ("subclass_bundle.py", "ProximalBundle")],
)
def test_a_textbook_class_gains_from_a_short_subclass(file, plain):
    source, classes = (EXAMPLES / file).read_text(), runpy.run_path(str(EXAMPLES / file))
    subclass = source[source.index("class Augmented") : source.index("if __name__")]
    assert len(subclass.strip().splitlines()) < 20
    before, after = (
        [
            evaluations(
                bi.augment(lambda fun, x0, own=classes[name]: own(fun).minimise(x0)), problem, 10
            )
            for problem in SAMPLE
        ]
        for name in (plain, "Augmented")
    )
    assert max(after) < math.inf
    assert geometric_mean(min(a / b, 100) for a, b in zip(before, after, strict=True)) > 3


@pytest.mark.parametrize("file", ["subclass_solver.py", "subclass_bundle.py"])
def test_the_mixin_takes_encoders_and_hidden_kinks(file):
    augmented = runpy.run_path(str(EXAMPLES / file))["Augmented"]
    towns = runpy.run_path(str(EXAMPLES / "hand_written_encoder.py"))["FarthestTown"]()
    np.testing.assert_allclose(
        augmented(towns).minimise(np.array([10.0, 10])), [2, 5 / 6], atol=1e-3
    )
    x = augmented(lambda x: 2 * np.linalg.norm(x[:2] - 1) + x[0] + abs(x[2])).minimise(
        np.array([3.0, -2, 1])
    )
    np.testing.assert_allclose(x, [1, 1, 0], atol=1e-3)


def test_the_mixin_asks_to_be_started():
    with pytest.raises(bi.ModelError, match="use_branches"):
        bi.BranchMixin().branch_objective([0.0])


@pytest.mark.parametrize("method", AUGMENTED)
def test_whole_codes_remain_a_choice(method):
    class Spy:
        answers = 0

        @bi.hookimpl(wrapper=True)
        def linearise(self):
            Spy.answers += (model := (yield)) is not None
            return model

    problem = bi.problems.get("cb2")
    options = {"per_operator": False, "finish": False}
    result = bi.minimize(problem.model, problem.x0, method=method, plugins=[Spy()], options=options)
    assert result.fun == pytest.approx(problem.optimum, abs=1e-5)
    assert Spy.answers == 0


def test_a_plugin_that_edits_cuts_is_still_asked():
    class Editor:
        calls = 0

        @bi.hookimpl
        def collect_cuts(self):
            Editor.calls += 1

    problem = bi.problems.get("cb2")
    assert bi.minimize(
        problem.model, problem.x0, method="bundle+branch", plugins=[Editor()]
    ).success
    assert Editor.calls > 5


@pytest.mark.parametrize("host", PLAIN)
@pytest.mark.parametrize("name", ["wong2_constrained", "mad6", "mad8"])
def test_bounds_and_constraints_keep_the_gain(host, name):
    assert evaluations(f"{host}+branch", name) < evaluations(host, name) / 2


def test_a_direction_may_have_any_length():
    solver, x = bi.BranchMixin(), np.array([-1e-5, -3e-5])
    solver.use_branches(lambda x: (x**2).max(), x)
    solver.branch_gradients(x, 1e-6)
    assert solver.branch_step_size(x, [0, 1], 1e-6) > 1e-5
    assert solver.branch_step_size(x, [0, -1], 1e-6) == 0


def test_the_mixin_refuses_what_it_would_misread():
    opti = ca.Opti()
    opti.minimize(ca.fabs(x := opti.variable()))
    opti.subject_to(x >= 1)
    solver = bi.BranchMixin()
    with pytest.raises(bi.ModelError, match="bounds or constraints"):
        solver.use_branches(opti, [2.0])
    with pytest.raises(bi.ModelError, match="value alone"):
        solver.use_branches(lambda x: (abs(x[0]), np.sign(x)), [2.0])
    solver.use_branches(lambda x: abs(x[0]), [2.0])
    with pytest.raises(ValueError, match="weight must be positive"):
        solver.branch_proposal([2.0], 0)
