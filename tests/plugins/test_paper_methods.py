"""The paper's three algorithms."""

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from branchinfo.problems.standard import NINE
from small_problems import CLASSICS, largest, model, solve


@pytest.mark.parametrize("name", NINE)
def test_bigd_from_published_and_random_starts(name):
    problem = bi.problems.get(name, 25)
    for x0 in (problem.x0, problem.random_start(0), problem.random_start(1)):
        result = solve(problem.model, x0, "bigd")
        assert result.success
        assert min(abs(result.fun - f) for f in (problem.optimum, *problem.local_minima)) < 2e-4


def test_bigd_is_only_a_composition():
    problem = bi.problems.get("chained_cb3_1", 10)
    composed = bi.augment(
        "gs", plugins=[bi.BranchBundle(), bi.BranchAwareLineSearch()], finish=False
    )
    own = composed(
        problem.model, problem.x0, tol=1e-4, target=1e-3, target_factor=0.9, decrease=0.01
    )
    named = solve(problem.model, problem.x0, "bigd")
    assert [row.fun for row in own.history] == [row.fun for row in named.history]


def test_bigd_takes_a_tenth_of_the_gradients_of_gs():
    problem = bi.problems.get("chained_cb3_1", 20)
    plain, bigd = (solve(problem.model, problem.x0, method, tol=1e-4) for method in ("gs", "bigd"))
    assert plain.success
    assert bigd.success
    assert plain.njev > 10 * bigd.njev


@pytest.mark.parametrize("method", ["bigd", "bigd-nearest", "ebigd"])
def test_small_maxima(method):
    catalogue = [bi.problems.get(name, 6) for name in ("maxq", "chained_cb3_2", "active_faces")]
    cases = [(model(formula, 2), x0, least) for formula, x0, least in CLASSICS[:4]]
    for function, x0, least in cases + [(p.model, p.x0, p.optimum) for p in catalogue]:
        result = solve(function, x0, method)
        assert result.success
        assert result.fun == pytest.approx(least, abs=2e-4)


def test_ebigd_converges_linearly_on_a_maximum_of_strongly_convex_functions():
    # Four bowls through the origin, where their gradients sum to zero: the least value is 0.
    rng = np.random.default_rng(0)
    slopes, curvatures = rng.normal(size=(4, 8)), rng.uniform(1, 3, (4, 8))
    slopes -= slopes.mean(axis=0)
    bowls = model(lambda x: largest(ca.DM(slopes) @ x + ca.DM(curvatures) @ x**2), 8)
    gaps = np.array([row.fun for row in solve(bowls, np.ones(8), "ebigd", tol=1e-10).history])
    # The iterations to each further decade, down to 1e-9, do not grow.
    reached = [np.flatnonzero(gaps <= 10.0**-decade)[0] for decade in range(10)]
    assert np.diff(reached).max() <= 10
    assert reached[-1] <= 50
