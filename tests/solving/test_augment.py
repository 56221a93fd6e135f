"""The ways in for other people's solvers, and how ingredients compose."""

import runpy
from statistics import geometric_mean

import numpy as np
import pytest
import scipy.optimize

import branchinfo as bi
import calibration
from branchinfo.plugins.near_arms import PRICE
from locations import EXAMPLES

HOSTS = ("gs", "bundle", "trust-bundle", "qn")


def counts(solver):
    problem = bi.problems.get("chained_cb3_1", n=10)
    result = solver(problem.model, problem.x0)
    return result.nfev, result.njev


def lbfgs(fun, x0, bounds=None, constraints=()):
    return scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", bounds=bounds)


def test_branch_proposal_changes_after_a_null_step():
    objective, x, _, _ = calibration.censored_quantile(m=300, n=8)
    mixin = bi.BranchMixin()
    mixin.use_branches(objective, x)
    value, weight, last, repeats = mixin.branch_objective(x), 1.0, 0.0, 0
    for _ in range(2000):
        step, decrease = mixin.branch_proposal(x, weight)
        if decrease <= 1e-8:
            break
        repeats = repeats + 1 if np.allclose(step, last, rtol=1e-9, atol=0) else 0
        assert repeats < 3
        trial, last = mixin.branch_objective(x + step), step
        if trial <= value - 0.1 * decrease:
            if trial <= value - 0.5 * decrease:
                weight = max(weight / 2, 1e-4)
            x, value = x + step, trial
        elif trial > value + 10 * decrease:
            weight *= 2
    assert decrease <= 1e-8
    assert value == pytest.approx(bi.minimize(objective, x).fun, rel=1e-3)


def test_maxtime_ends_a_solver_that_cycles_in_the_mixin():
    def cycling(fun, x0):
        mixin = bi.BranchMixin()
        mixin.use_branches(fun, x0)
        for _ in range(10**6):
            mixin.branch_objective(x0)
        raise AssertionError

    solver = bi.augment(cycling, finish=False)
    result = solver(lambda x: np.abs(x - 1).sum(), np.zeros(2), maxtime=0.1)
    assert result.status == bi.Status.TIME_LIMIT


@pytest.mark.parametrize("host", ["gs", "qn"])
def test_a_lone_line_search_acts(host):
    alone = bi.augment(host, plugins=[bi.BranchAwareLineSearch()], finish=False)
    assert alone.name == f"{host}+search"
    assert counts(alone) != counts(bi.augment(host, plugins=[], finish=False))


@pytest.mark.parametrize("host", ["bundle", "trust-bundle"])
def test_a_line_search_says_that_a_bundle_host_has_none(host):
    with pytest.warns(UserWarning, match=f"BranchAwareLineSearch cannot act on {host}"):
        bi.augment(host, plugins=[bi.BranchAwareLineSearch()])


@pytest.mark.parametrize("host", HOSTS)
def test_lone_representatives_act(host):
    alone = bi.augment(host, plugins=[bi.BranchBundle()], finish=False)
    assert counts(alone) != counts(bi.augment(host, plugins=[], finish=False))


@pytest.mark.parametrize("host", HOSTS)
def test_listing_the_usual_plugins_is_the_usual_method(host):
    usual = bi.augment(host, finish=False)
    listed = bi.augment(host, plugins=list(usual.plugins), finish=False)
    assert (listed.name, counts(listed)) == (usual.name, counts(usual))


def test_a_method_with_no_branch_information_is_not_named_branch():
    result = bi.augment("gs", plugins=[], finish=False)(lambda x: np.abs(x).sum(), np.ones(2))
    assert result.method == "gs"
    assert bi.augment(lbfgs, finish=False).name == "lbfgs"


@pytest.mark.parametrize("name", [*HOSTS, "auto"])
def test_a_plugin_that_passes_changes_nothing(name):
    class Observer:
        hessian = ()

        @bi.hookimpl
        def collect_cuts(self):
            return None

    usual = bi.augment(name, finish=False)
    assert counts(usual.with_plugins([Observer()])) == counts(usual)


def test_a_plugin_that_answers_with_cuts_gets_its_way():
    class Tangents:
        calls = 0

        @bi.hookimpl
        def collect_cuts(self, run, cuts, trial):
            Tangents.calls += 1
            return cuts.put_tangent(trial, run.gradient(trial))

    problem = bi.problems.get("shor")
    result = bi.augment("bundle", finish=False).with_plugins([Tangents()])(
        problem.model, problem.x0
    )
    assert result.fun == pytest.approx(problem.optimum, abs=1e-4)
    assert Tangents.calls > 20


@pytest.mark.parametrize("name", ["chained_lq", "maxquad", "steiner2", "tr48", "gill"])
def test_an_unchanged_quasi_newton_solver_gets_there_by_its_own_work(name):
    problem = bi.problems.get(name, n=50)
    result = bi.augment(lbfgs, finish=False, smoothing=True)(problem.model, problem.x0)
    assert result.method == "lbfgs+smoothing"
    assert result.fun - problem.optimum < 1e-5 * abs(problem.optimum)


@pytest.mark.parametrize("handles_constraints", [False, True])
def test_smoothing_stays_within_the_bounds(handles_constraints):
    solver = bi.augment(
        lbfgs, finish=False, smoothing=True, handles_constraints=handles_constraints
    )
    result = solver(
        lambda x: np.abs(x - [-1, 2]).sum() + np.sqrt(x[0] + 1e-3), [3, 3], bounds=[(0, 9)] * 2
    )
    assert result.fun == pytest.approx(1 + np.sqrt(1e-3), abs=1e-3)


def test_smoothing_covers_a_penalty_and_a_select():
    result = bi.augment(lbfgs, finish=False, smoothing=True)(
        lambda x: np.where(x[0] > 0, 2 * x[0], -x[0]) + abs(x[1] - 3),
        [2.0, 0.0],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[1]},
    )
    assert result.fun == pytest.approx(2, abs=1e-5)


def test_smoothing_says_what_it_needs():
    with pytest.raises(ValueError, match="for a function"):
        bi.augment("qn", smoothing=True)
    with pytest.raises(bi.ModelError, match="needs a model's operators"):
        bi.augment(lbfgs, smoothing=True)(lambda x: abs(x[0]), [1.0], encoding="black box")


def test_a_solver_can_get_the_constraints_as_they_are():
    def slsqp(fun, x0, bounds, constraints):
        assert fun.value(np.array([5.0, 5.0])) == 50  # No penalty.
        assert [each.lb.tolist() for each in constraints] == [[1], [-np.inf]]
        limits = {"bounds": bounds, "constraints": constraints}
        return scipy.optimize.minimize(fun, x0, jac=True, method="SLSQP", tol=1e-12, **limits)

    constraints = [
        scipy.optimize.NonlinearConstraint(lambda x: abs(x[0]), -np.inf, 0.25),
        scipy.optimize.LinearConstraint([[1, 1]], 1, 1),
    ]
    solver = bi.augment(slsqp, finish=False, handles_constraints=True)
    result = solver(lambda x: x @ x, [2.0, 2.0], constraints=constraints)
    assert result.success
    np.testing.assert_allclose(result.x, [0.25, 0.75], atol=1e-6)
    problem = bi.problems.Problem(
        "line", lambda x: x @ x, [2.0, 2.0], 0.625, constraints=constraints
    )
    study = bi.compare([problem], [solver], out=None)
    assert study.cost(study.runs[0], "njac") < 20


def test_the_textbook_bfgs_needs_a_third_of_its_evaluations():
    source = (EXAMPLES / "subclass_bfgs.py").read_text()
    subclass = source[source.index("class Augmented") : source.index("if __name__")]
    assert len(subclass.strip().splitlines()) < 20
    classes = runpy.run_path(str(EXAMPLES / "subclass_bfgs.py"))
    methods = {
        name: lambda fun, x0, own=classes[name]: own(fun).minimise(x0)
        for name in ("BFGS", "Augmented")
    }
    names = ["shor", "wong2", "maxquad", "colville1", "chained_cb3_1"]
    study = bi.compare(names, methods, sizes=10, accuracy=1e-5, out=None)
    plain, augmented = study.costs("evaluations").values()
    assert max(augmented.values()) < np.inf
    assert geometric_mean(min(plain[each] / augmented[each], 100) for each in plain) > 3


def test_the_mixin_is_a_plain_object_too():
    mixin, x = bi.BranchMixin(), np.array([0.0, 3.0])
    mixin.use_branches(lambda x: abs(x[0]) + x[0] / 2 + abs(x[1] - 1), x)
    step, gradient = mixin.branch_direction(x, np.diag([1.0, 10.0]))
    np.testing.assert_allclose(step, [0, -2], atol=1e-2)
    np.testing.assert_allclose(step, -np.diag([1.0, 10.0]) @ gradient, atol=1e-2)
    assert (mixin.branch_slope(x + step) - gradient) @ step > 0
    with pytest.raises(ValueError, match="2 by 2"):
        mixin.branch_direction(x, np.eye(3))


@pytest.mark.parametrize("host", ["qn", "bundle"])
def test_a_crowded_model_is_postponed_and_then_ends_the_solve_sooner(host):
    problem = bi.problems.get("relu_network")
    plain, augmented = (
        bi.augment(host, plugins=plugins, finish=False)(problem.model, problem.x0)
        for plugins in ([], None)
    )
    early = ([row.fun for row in each.history[: PRICE // 3]] for each in (plain, augmented))
    assert next(early) == next(early)
    assert augmented.nit < plain.nit
    assert augmented.fun < plain.fun + 1e-6


@pytest.mark.parametrize("host", HOSTS)
def test_the_apexes_of_norms_are_among_the_arms(host):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 24))
    data = design[:, :6] @ rng.normal(size=6) + 0.1 * rng.normal(size=60)

    def group_lasso(x):
        return (
            np.sum((design @ x - data) ** 2) / 2 + 8 * np.linalg.norm(x.reshape(8, 3), axis=1).sum()
        )

    least = bi.minimize(group_lasso, np.ones(24)).fun
    plain, augmented = (
        next(row.nfev + row.njev for row in result.history if row.fun < least * (1 + 1e-5))
        for plugins in ([], None)
        for result in [bi.augment(host, plugins=plugins, finish=False)(group_lasso, np.ones(24))]
    )
    assert augmented < plain / 4
