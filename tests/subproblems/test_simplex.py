"""The simplex QP, judged by its optimality conditions, and the quartic, by a general solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from branchinfo.subproblems.quartic import levelling_step
from branchinfo.subproblems.simplex import SimplexQP


def assert_optimal(gradients, costs, answer):
    costs = np.zeros(len(gradients)) if costs is None else costs
    size = np.abs(gradients).max()
    assert answer.weights.min() >= 0
    assert answer.weights.sum() == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(answer.gradient, answer.weights @ gradients, atol=1e-9 * size)
    slopes = gradients @ answer.gradient + costs
    assert slopes @ answer.weights - slopes.min() <= 1e-9 * (size**2 + costs.max())


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 12),
    scale=st.sampled_from([1e-8, 1.0, 1e8]),
    degenerate=st.booleans(),
    linear=st.booleans(),
)
def test_every_program_of_a_changing_sequence_is_solved(seed, n, scale, degenerate, linear):
    rng, qp = np.random.default_rng(seed), SimplexQP()

    def draw(count):
        rows = rng.integers(-1, 2, (count, n)) if degenerate else rng.normal(size=(count, n))
        return scale * (rows + seed % 2)

    gradients = draw(rng.integers(1, 30))
    for _ in range(8):
        costs = scale**2 * rng.integers(0, 4, len(gradients)) / 3 if linear else None
        assert_optimal(gradients, costs, qp.solve(gradients, costs))
        kept = gradients[rng.random(len(gradients)) < rng.choice([0.3, 0.9])]
        gradients = rng.permutation(np.vstack([kept, draw(rng.integers(1, 4))]))


def test_a_gentle_slope_beside_a_steep_kink_is_a_descent_direction():
    gradients = np.array([[1e6 + 1e-4, 1e6], [-1e6 + 1e-4, -1e6]])
    answer = SimplexQP().solve(gradients)
    assert answer.norm == pytest.approx(1e-4 / np.sqrt(2), rel=1e-4)
    np.testing.assert_allclose(gradients @ answer.gradient, answer.norm**2, rtol=1e-3)


def test_a_shuffled_program_costs_no_pivot(monkeypatch):
    rng, qp = np.random.default_rng(0), SimplexQP()
    gradients = rng.normal(size=(40, 30))
    first = qp.solve(gradients)
    for pivot in ("_enter", "_leave", "_factorise"):
        monkeypatch.delattr(SimplexQP, pivot)
    np.testing.assert_allclose(qp.solve(gradients[::-1]).weights, first.weights[::-1], atol=1e-12)


@pytest.mark.parametrize(("count", "n"), [(2, 1), (3, 5), (8, 3)])
@pytest.mark.parametrize("spread", [1e-3, 1.0, 100.0])
def test_the_levelling_step_agrees_with_a_general_solver(count, n, spread):
    rng = np.random.default_rng(count)
    gradients, values = rng.normal(size=(count, n)), spread * rng.normal(size=count)

    def quartic(unknowns):
        step, residuals = unknowns[1:], unknowns[0] + gradients @ unknowns[1:] - values
        slope = np.r_[2 * residuals.sum(), 2 * residuals @ gradients + 4 * (step @ step) * step]
        return residuals @ residuals + (step @ step) ** 2, slope

    step = levelling_step(gradients, values)
    value, slope = quartic(np.r_[np.mean(values - gradients @ step), step])
    general = minimize(quartic, np.zeros(n + 1), jac=True, method="BFGS", tol=1e-13)
    assert value <= general.fun * (1 + 1e-9)
    assert np.abs(slope).max() < 1e-9 * spread
    np.testing.assert_allclose(step, general.x[1:], atol=1e-4 * np.abs(step).max())


def test_planes_that_no_step_can_level_give_no_step():
    assert not levelling_step(np.ones((3, 2)), np.array([0.0, 1.0, 2.0])).any()
