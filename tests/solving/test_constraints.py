"""Bounds and constraints: native in branch-sqp, and by an exact penalty in the other methods."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, linprog

import branchinfo as bi
from models import function, solve, solve_nlp

ENDINGS = {0: bi.Status.CONVERGED, 2: bi.Status.INFEASIBLE, 3: bi.Status.UNBOUNDED}


@settings(max_examples=120, derandomize=True, deadline=None)
@given(st.integers(1, 8), st.integers(1, 4), st.integers(1, 4), st.booleans(), st.integers(0, 9999))
def test_convex_piecewise_linear_programs_match_linprog(n, terms, rows, degenerate, seed):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.integers(-3, 4, shape).astype(float) if degenerate else rng.normal(size=shape)

    slopes, levels, matrix, sides = draw(terms, 4, n), draw(terms, 4), draw(rows, n), draw(rows)
    equal = rng.random(rows) < 0.3
    lower, upper = np.where(rng.random((2, n)) < 0.7, [[-3], [2]], [[-np.inf], [np.inf]])
    epigraph = np.c_[slopes.reshape(-1, n), -np.repeat(np.eye(terms), 4, axis=0)]
    padded = np.c_[matrix, np.zeros((rows, terms))]
    expected = linprog(
        np.r_[np.zeros(n), np.ones(terms)],
        np.r_[epigraph, padded[~equal]],
        np.r_[-levels.ravel(), sides[~equal]],
        padded[equal],
        sides[equal],
        bounds=[*zip(lower, upper, strict=True), *[(None, None)] * terms],
        options={"presolve": False},
    )
    result = solve(
        lambda x: sum(ca.mmax(ca.DM(a) @ x + b) for a, b in zip(slopes, levels, strict=True)),
        draw(n),
        bounds=Bounds(lower, upper),
        constraints=LinearConstraint(matrix, np.where(equal, sides, -np.inf), sides),
    )
    assert result.status == ENDINGS[expected.status]
    if result.success:
        assert result.fun == pytest.approx(expected.fun, rel=1e-8, abs=1e-8)


KNOWN = {
    "outside the objective's reach": (lambda x: -(x**3), lambda x: x, [0.1], {"ubg": 1}, -1),
    "a sphere, from its centre": (
        lambda x: ca.norm_1(x - ca.DM([2, 0.3])),
        ca.sumsqr,
        [0, 0],
        {"lbg": 1, "ubg": 1},
        2 - np.sqrt(0.91),
    ),
    "a nonsmooth equality": (ca.sumsqr, ca.norm_1, [0.1, 0.2, 0.3], {"lbg": 1, "ubg": 1}, 1 / 3),
    "complementarity": (
        lambda x: ca.sumsqr(x - ca.DM([1, 2])),
        lambda x: ca.fmin(x[0], x[1]),
        [0, 1],
        {"lbg": 0, "ubg": 0},
        1,
    ),
    "a product that must vanish": (
        lambda x: ca.sumsqr(x - 1),
        lambda x: x[0] * x[1],
        [0, 0],
        {"lbg": 0, "ubg": 0, "lbx": 0},
        1,
    ),
    "a cone": (ca.sum1, ca.norm_2, np.zeros(5), {"ubg": 1}, -np.sqrt(5)),
    "rows 1e11 apart in scale": (
        ca.norm_1,
        lambda x: ca.vertcat(1e-5 * (x[0] + x[1] - 1), 1e6 * (x[0] - 1.5)),
        [0, 0],
        {"lbg": 0},
        1.5,
    ),
    "no objective": (lambda x: 0 * x[0], ca.sumsqr, [3, 1], {"lbg": 1, "ubg": 1}, 0),
    "zero multipliers": (
        lambda x: (x[0] - 1) ** 2,
        lambda x: x[1] - x[0] ** 2,
        [0, 0],
        {"lbg": 0, "ubg": 0},
        0,
    ),
}


@pytest.mark.parametrize("factor", [1, 1e-6, 1e6])
@pytest.mark.parametrize("model", KNOWN)
def test_known_constrained_minima(model, factor):
    formula, constraints, x0, limits, least = KNOWN[model]
    solution, stats = solve_nlp(lambda x: factor * formula(x), constraints, x0, **limits)
    assert stats["success"]
    assert solution["f"] / factor == pytest.approx([least], abs=1e-8)


def test_multipliers_are_the_sensitivities():
    def objective(x):
        return ca.fabs(x[0] - 3) + (x[1] - 2) ** 2 + 5 * ca.fmax(x[2], -x[2] / 5)

    limits = {"ubg": 2, "lbx": [-9, -9, 1]}
    solution, _ = solve_nlp(objective, lambda x: x[0] + x[1], [0, 0, 2], **limits)
    assert solution["x"] == pytest.approx([0.5, 1.5, 1])
    assert solution["lam_g"] == pytest.approx([1])
    assert solution["lam_x"] == pytest.approx([0, 0, -5], abs=1e-7)


def test_saturation_in_the_dynamics_matches_the_bounded_form():
    steps = 25

    def plan(saturate, bound):
        def dynamics(x):
            position, speed, command = x[: steps + 1], x[steps + 1 : -steps], x[-steps:]
            moves = ca.diff(position) - speed[:-1] / 5, ca.diff(speed) - saturate(command) / 5
            return ca.vertcat(position[0] - 3, speed[0], *moves)

        reach = np.r_[np.full(2 * steps + 2, np.inf), np.full(steps, bound)]
        limits = {"lbg": 0, "ubg": 0, "lbx": -reach, "ubx": reach}
        solution, stats = solve_nlp(
            lambda x: ca.sumsqr(x[:-steps]) + ca.norm_1(x[-steps:]),
            dynamics,
            0 * np.sign(reach),
            **limits,
        )
        assert stats["success"]
        return solution["f"]

    assert plan(lambda u: ca.fmin(ca.fmax(u, -1), 1), np.inf) == pytest.approx(plan(lambda u: u, 1))


@pytest.mark.parametrize(
    "method", ["branch-sqp", "gs", "bundle", "trust-bundle", "qn+branch", "bigd"]
)
def test_no_method_evaluates_outside_the_bounds(method):
    seen = []

    class Watch(ca.Callback):
        def __init__(self):
            super().__init__()
            self.construct("watch", {"enable_fd": True})

        def eval(self, arguments):
            seen.append(float(arguments[0]))
            return [0]

    watch = Watch()
    model = function(2, lambda x: ca.fabs(x[0] + 4) + ca.fabs(x[1] - x[0]) / 2 + watch(x[0]))
    result = bi.minimize(model, [7, 0], method=method, bounds=[(-1, 2), (None, None)])
    assert result.success
    assert result.x == pytest.approx([-1, -1], abs=1e-4)
    # The callback's own finite differences step a little way out.
    assert min(seen) > -1.01
    assert max(seen) < 2.01


def test_branch_sqp_stays_exactly_within_the_bounds():
    class Inside:
        @bi.hookimpl
        def point_evaluated(self, point):
            assert (point.x >= 0.1).all()

    problem = bi.problems.get("chained_crescent_2", 10)
    result = bi.minimize(problem.model, problem.x0, bounds=Bounds(0.1), plugins=[Inside()])
    assert result.success
    assert result.x.min() == pytest.approx(0.1)


@pytest.mark.parametrize("method", ["gs", "bundle", "trust-bundle", "qn", "bigd", "gs+branch"])
def test_the_penalty_is_raised_until_the_constraint_holds(method):
    constraint = {"type": "ineq", "fun": lambda x: (1 - np.abs(x).sum()) / 50}
    result = bi.minimize(
        lambda x: ((x - [2, 0.5]) ** 2).sum(), [0, 0], method=method, constraints=constraint
    )
    assert result.success
    assert result.maxcv <= 1e-6
    assert result.x == pytest.approx([1, 0], abs=1e-3)
    assert result.fun == pytest.approx(((result.x - [2, 0.5]) ** 2).sum())


@pytest.mark.parametrize("method", ["auto", "bundle", "gs+branch"])
def test_infeasible_constraints_are_reported(method):
    apart = [
        {"type": "ineq", "fun": lambda x: 1 - (x**2).sum()},
        {"type": "ineq", "fun": lambda x: x.sum() - 3},
    ]
    result = bi.minimize(lambda x: np.abs(x).sum(), [3, 3], method=method, constraints=apart)
    assert result.status == bi.Status.INFEASIBLE
    assert result.maxcv > 1
    assert "violation" in result.message
