"""The test sets. Reaching a published value checks the formula and the solver together."""

import numpy as np
import pytest

import branchinfo as bi

#: From their published starts, the default method ends at another minimum of these.
ELSEWHERE = {"bard", "bp_filter", "dc10"}
#: Rounding decides at which minimum it ends, so that differs between versions of the packages.
BY_ROUNDING = {"gamma": 3e-5}
NEW = [name for name in bi.problems.names() if name not in bi.problems.sets["standard"]]


def test_the_sets_have_their_published_sizes():
    sizes = {name: len(members) for name, members in bi.problems.sets.items()}
    assert sizes == {
        "standard": 10,
        "minimax": 25,
        "general": 25,
        "linearly-constrained": 15,
        "test29": 10,
        "dc": 10,
        "fits": 9,
        "small": 57,
        "large": 13,
    }


@pytest.mark.parametrize("name", NEW)
def test_the_default_method_reaches_the_best_known_value_or_a_proven_point(name):
    problem = bi.problems.get(name)
    limits = {"bounds": problem.bounds, "constraints": problem.constraints}
    result = bi.minimize(problem.model, problem.x0, **limits)
    assert result.proven
    if name not in ELSEWHERE and name not in bi.problems.sets["fits"]:
        assert result.fun == pytest.approx(
            problem.optimum, rel=1e-6, abs=BY_ROUNDING.get(name, 1e-6)
        )


def test_the_other_values_are_attained():
    bard = bi.problems.get("bard")
    assert bi.minimize(bard.model, bard.x0, method="branch-sqp").fun == pytest.approx(bard.optimum)
    dc10 = bi.problems.get("dc10", 4)
    assert float(dc10.model([0.5, -1, 1, -0.5])) == dc10.optimum


@pytest.mark.parametrize("name", bi.problems.sets["large"])
@pytest.mark.parametrize("n", [2, 7])
def test_a_large_problem_comes_in_any_size(name, n):
    problem = bi.problems.get(name, n)
    assert problem.x0.size == n
    assert np.isfinite(float(problem.model(problem.x0)))


def test_a_set_is_no_problem():
    with pytest.raises(ValueError, match="'dc' is a set of problems: dc1, dc2"):
        bi.problems.get("dc")
