"""What a user does with an answer."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pytest import approx

import branchinfo as bi
import calibration


def test_several_starts_find_the_better_clustering():
    job = calibration.k_medians()
    result = bi.minimize(job.objective, job.x0, options={"starts": 50})
    values = [minimum.fun for minimum in result.minima]
    assert (
        result.proven
        and result.fun == values[0] < 3.21
        and values == sorted(values)
        and len(values) > 1
    )


def test_given_starts_and_each_minimum_once():
    result = bi.minimize(
        lambda x: abs(x[0] ** 2 - 1) + x[0] / 10, [2.0], options={"starts": [[3], [-2], [-3]]}
    )
    assert [minimum.x[0] for minimum in result.minima] == approx([-1, 1])


def shrinkage():
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p", 3)
    return {"x": x, "p": p, "f": ca.sumsqr(x - p) + ca.norm_1(x)}


def test_the_sensitivity_on_a_kink_is_exact():
    found = bi.minimize(shrinkage(), p=[3, 0.2, -1]).sensitivity()
    assert (
        found.x == approx(np.diag([1, 0, 1]), abs=1e-9)
        and found.fun == approx([1, 0.4, -1])
        and found.is_differentiable
    )


def test_a_branch_that_is_about_to_change_is_flagged():
    assert not bi.minimize(shrinkage(), p=[3, 0.5, -1]).sensitivity().is_differentiable


def test_nlpsol_is_differentiated_exactly_and_gives_lam_p_on_a_kink():
    solver, p = bi.nlpsol("s", "auto", shrinkage()), ca.MX.sym("p", 3)
    slope = ca.Function("slope", [p], [ca.jacobian(solver(p=p)["x"], p)])
    assert slope([3, 0.50005, -1]).full() == approx(np.eye(3), abs=1e-8)
    assert solver(p=[3, 0.2, -1])["lam_p"].full().ravel() == approx([-1, -0.4, 1])


def test_the_zeros_of_a_sparse_fit_are_zeros():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 200))
    b = A[:, :3] @ [2.0, -3, 1]
    assert np.flatnonzero(
        bi.minimize(lambda x: ((A @ x - b) ** 2).sum() + 20 * np.abs(x).sum(), np.zeros(200)).x
    ).tolist() == [0, 1, 2]


def test_an_infeasible_model_names_its_constraints():
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(3), bounds=(0, 1))
    m.serve = pyo.Constraint(range(3), rule=lambda m, k: abs(m.q[k]) >= (0.5, 4, 0.5)[k])
    m.cost = pyo.Objective(expr=sum(m.q.values()))
    result = bi.minimize(m)
    assert [(v.name, round(v.amount, 5)) for v in result.violations] == [
        ("serve[1]", 3)
    ] and "serve[1]" in result.message


def test_a_kink_names_its_line_and_its_entry():
    def loss(x):
        return np.abs(np.array([1.0, 2, 9]) - x[0]).sum()

    (kink,) = bi.minimize(loss, [0.0]).active_kinks
    assert f"test_answers.py:{loss.__code__.co_firstlineno + 1}" in kink.source and kink.entry == (
        1,
    )
    assert tuple(kink) == (kink.operator, kink.arms)
