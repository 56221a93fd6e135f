"""Verdicts in large and small units, beside poles, along steep valleys, and far out."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import LinearConstraint
from scipy.special import ndtr

import branchinfo as bi
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.linearisation.natural_sizes import natural_sizes
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.solving.running import run_stage
from branchinfo.solving.stage import Stage

UNITS = [1e-9, 1e-3, 1e6, 1e9, 1e12]


def in_units(unit):
    """The limits of a linear program whose least x[1] is 0, at x[2] = unit."""
    rows = LinearConstraint([[2, 0, 1 / unit], [1, 1, 1 / unit]], [1, 1], [1, np.inf])
    return {"bounds": [(0, 5), (0, 5), (0, unit)], "constraints": rows}


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("method", ["auto", "branch-sqp", "bundle+branch"])
def test_a_linear_program_with_a_variable_in_any_unit(unit, method):
    result = bi.minimize(lambda x: x[1], np.zeros(3), method=method, **in_units(unit))
    assert result.proven and result.x / [1, 1, unit] == approx([0, 0, 1], abs=1e-5)


@pytest.mark.parametrize("unit", UNITS)
def test_certify_finds_the_way_down_from_its_vertex(unit):
    vertex = np.array([0.5, 0.5, 0])
    found = bi.certify(lambda x: x[1], vertex, **in_units(unit))
    assert not found.is_stationary and (vertex + found.step * found.descent_direction)[1] < 0.5
    assert bi.certify(lambda x: x[1], [0, 0, unit], **in_units(unit)).proven


def test_a_curved_constraint_with_a_variable_in_billions():
    disc = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - (x[1] / 1e9 - 0.8) ** 2}
    result = bi.minimize(lambda x: x[0], [0.0, 0.0], constraints=disc)
    assert result.success and result.fun == approx(-1, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e-7])
def test_a_small_variable_does_not_make_a_small_objective_count_as_zero(unit):
    def objective(x):
        return 1e-6 * ((x[0] / unit - 1) ** 2 + (x[1] - 2) ** 2)

    result = bi.minimize(objective, [3 * unit, 3])
    assert not bi.certify(objective, [unit, 3]).is_stationary
    assert result.success and result.x / [unit, 1] == approx([1, 2], abs=0.03)


def test_a_tiny_value_in_tiny_variables_does_not_count_as_zero():
    # The two equations hold x0 and x3 at their bounds, so their multipliers can be of any size.
    units = np.array([1e-7, 1e5, 1e4, 1e-8, 1e12])
    rows = np.array([[0, 1, 2, -2, -2], [-3, -1, -2, -1, 2]]) / units
    bounds = np.array([[-1, -3, 0, -1, -3], [5, 2, 3, np.inf, 1]]) * units
    limits = {"bounds": bounds.T, "constraints": LinearConstraint(rows, [6, 0], [6, 0])}

    def objective(x):
        return 1e-7 * (np.array([0, -3, 1, -3, -2]) / units) @ x

    assert not bi.certify(objective, np.array([-1, 2, 0, -1, -1]) * units, **limits).is_stationary
    result = bi.minimize(objective, np.zeros(5), **limits)
    assert result.success and result.fun == approx(-3e-7, rel=1e-5, abs=0)


def test_natural_sizes_follow_the_units_and_pass_over_a_loose_bound():
    units = np.array([1e-9, 1.0, 1e12])
    rows = np.array([[1, 2, -1], [3, 0, 1], [1, -1, 0], [0, 2, 1]]) / units
    limits = LinearConstraint(np.array([[1e6], [1], [1e-8], [1]]) * rows, ub=[2e6, 3, 0, 1])
    bounds = [(0, 1e20)] * 3
    program = Program.of(
        describe(lambda x: x @ (1 / units), units, bounds=bounds, constraints=limits)
    )
    form = Piecewise(Ledger(Settings()), program.graph, program.graph.evaluate(program.x0))
    assert np.abs(np.log10(natural_sizes(form, program) / units)).max() < 2


@pytest.mark.parametrize(
    ("bounds", "row"),
    [([(2e-9, None), (0, 1e-9)], [-1, 1]), ([(2, None), (0, 1)], [-1e-9, 1e-9])],
    ids=["small variables", "a small row"],
)
def test_a_violation_below_feastol_counts_if_the_terms_are_as_small(bounds, row):
    limits = {"bounds": bounds, "constraints": LinearConstraint([row], 0, np.inf)}
    result = bi.minimize(lambda x: x[0] + x[1], [0.0, 0.0], **limits)
    assert result.status == bi.Status.INFEASIBLE and result.maxcv == approx(1e-9, rel=1e-3)
    assert not bi.certify(lambda x: x[0] + x[1], result.x, **limits).is_stationary


def test_a_far_constraint_in_large_units_is_not_infeasible():
    rows = LinearConstraint([[-1e-10], [2e-18]], ub=[-10, 2e-7])
    result = bi.minimize(lambda x: abs(x[0]) / 1e11, [0.0], constraints=rows)
    assert result.proven and result.fun == approx(1)


@pytest.mark.parametrize("steepness", [1e4, 1e9, 1e12, 1e15, 1e18, 1e30])
@pytest.mark.parametrize("wall", [np.abs, np.square])
def test_nothing_is_proven_along_a_steep_valley(steepness, wall):
    result = bi.minimize(lambda x: steepness * wall(x[0] - x[1]) + abs(x[1] - 50), [0.0, 0.0])
    assert result.proven or steepness > 1e4
    assert not result.proven or result.fun < 1e-5
    assert not result.success or result.proven or "rounding could hide" in result.message


def laplace(x):
    """A likelihood with a free scale, of exact data. Halving the scale gains 6 log 2."""
    t = np.arange(6.0)
    return 6 * np.log(x[2]) + np.abs(1 + 2 * t - x[0] - x[1] * t).sum() / x[2]


POSITIVE, FREE = (0, None), (None, None)
POLES = {
    "log": (lambda x: np.log(x[0]), [1.0], [POSITIVE]),
    "log beside a constant": (lambda x: np.log(x[0]) + 1e4 + abs(x[1]), [1.0, 1.0], [POSITIVE] * 2),
    "log at a bound": (lambda x: np.log(x[0] - 1e6), [2e6], [(1e6, None)]),
    "log of abs": (lambda x: np.log(abs(x[0])), [1.0], None),
    "log of squares": (lambda x: np.log(x @ x), [1.0, 2.0], None),
    "reciprocal": (lambda x: -1 / x[0], [1.0], [(0, 2)]),
    "laplace": (laplace, [0, 0, 1], [FREE, FREE, POSITIVE]),
}


@pytest.mark.parametrize(("function", "x0", "bounds"), POLES.values(), ids=POLES)
def test_the_way_down_to_a_pole_is_no_success(function, x0, bounds):
    assert bi.minimize(function, x0, bounds=bounds).status == bi.Status.STALLED


def test_a_pole_elsewhere_is_not_proven():
    assert not bi.minimize(lambda x: -1 / abs(x[0] - 1), [3.0]).proven


def test_a_bound_short_of_the_pole_is_proven():
    result = bi.minimize(lambda x: np.log(x[0]), [1.0], bounds=[(1e-30, None)])
    assert result.proven and result.x == approx([1e-30], rel=1e-6, abs=0)


def test_a_chance_constraint_is_not_unbounded():
    constraint = {"type": "ineq", "fun": lambda x: ndtr(x[0]) - 0.95}
    result = bi.minimize(lambda x: x[0], [-3.0], constraints=constraint)
    assert result.success and result.fun == approx(1.644854, abs=1e-4)


FAR_MINIMA = {
    "in a box": (lambda x: abs(np.log10(x[0]) - 18), {"bounds": [(1, 1e20)]}, 1e18),
    "in no box": (lambda x: abs(np.log10(x[0]) - 18), {"bounds": [(1, None)]}, 1e18),
    "at a bound": (lambda x: -x[0], {"bounds": [(1, 1e20)]}, 1e20),
    "under a penalty": (lambda x: -x[0], {"bounds": [(1, 1e20)], "method": "qn"}, 1e20),
    "at a row": (lambda x: -x[0], {"constraints": LinearConstraint([[1]], 0, 1e20)}, 1e20),
    "very low": (lambda x: -np.exp(x[0]), {"bounds": [(0, 200)]}, 200),
}


@pytest.mark.parametrize(("function", "keywords", "x"), FAR_MINIMA.values(), ids=FAR_MINIMA)
def test_a_far_minimum_is_not_unbounded(function, keywords, x):
    result = bi.minimize(function, [1.0], **keywords)
    assert result.success and result.x == approx([x], rel=1e-4)


def test_an_objective_that_levels_off_is_not_unbounded():
    result = bi.minimize(lambda x: 1 / x[0], [1.0], bounds=[(0.1, None)])
    assert result.status == bi.Status.STALLED and "levels off" in result.message


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_unbounded_along_a_parabola(kind):
    constraint = {"type": kind, "fun": lambda x: x[1] - x[0] ** 2}
    result = bi.minimize(lambda x: -x[0], [1.0, 1.0], constraints=constraint)
    assert result.status == bi.Status.UNBOUNDED and result.maxcv <= 1e-6


def test_a_host_that_ends_where_rounding_hides_the_slopes_has_no_success():
    far = np.array([5.55906057e21, 5.50402036e21])

    class Astray(bi.Host):
        tests_its_answer = False

        def solve(self, run, start):
            return bi.Outcome(bi.Status.STALLED, run.evaluate(far))

    problem = bi.problems.get("dc7")
    assert bi.certify(problem.model, far).is_stationary
    result = bi.minimize(problem.model, problem.x0, method=Astray())
    assert result.status == bi.Status.STALLED
    assert result.x == approx(problem.x0)

    program = Program.of(describe(problem.model, problem.x0))
    ending = run_stage(Stage("astray", Astray(), is_tentative=True), program, Ledger(Settings()))
    assert ending.restart == approx(problem.x0)  # A later stage must not go on from far away.
