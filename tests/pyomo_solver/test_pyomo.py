"""Pyomo models, through `SolverFactory("branchinfo")` and `minimize`."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import branchinfo as bi
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.frontends.dispatch import describe
from branchinfo.pyomo import maximum, minimum, piecewise_linear


@pytest.fixture
def model():
    """Buy 4 units; the first 3 of x cost 1 each and more cost 4, and y costs 2."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    model.need = pyo.Param(initialize=4, mutable=True)
    model.cost = pyo.Objective(expr=piecewise_linear(model.x, [0, 3, 4], [0, 3, 7]) + 2 * model.y)
    model.demand = pyo.Constraint(expr=model.x + model.y >= model.need)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def solve(model, **keywords):
    return pyo.SolverFactory("branchinfo").solve(model, **keywords)


@pytest.mark.parametrize("sign", [1, -1])
def test_results_and_duals(model, sign, capfd):
    model.cost.set_value(sign * model.cost.expr)
    model.cost.sense = pyo.minimize if sign > 0 else pyo.maximize
    results = solve(model)
    assert pyo.check_optimal_termination(results)
    assert (model.x.value, model.y.value) == pytest.approx((3, 1), abs=1e-6)
    assert model.dual[model.demand] == pytest.approx(2 * sign, abs=1e-6)
    assert results.problem.number_of_variables == 2
    assert capfd.readouterr() == ("", "")


def test_the_solution_can_be_loaded_later(model):
    results = solve(model, load_solutions=False)
    assert model.x.value is None and not model.dual
    model.solutions.load_from(results)
    assert (model.x.value, model.dual[model.demand]) == pytest.approx((3, 2), abs=1e-6)


def test_options_tee_and_termination_conditions(model, capsys):
    solver = pyo.SolverFactory("branchinfo")
    assert solver.available()
    solver.options["max_iter"] = 0
    assert solver.solve(model).solver.termination_condition == "maxIterations"
    results = solver.solve(model, tee=True, options={"max_iter": 500, "method": "branch-sqp"})
    assert "branch-sqp" in results.solver.name and "Converged" in capsys.readouterr().out
    model.need = 30
    assert solve(model).solver.termination_condition == "infeasible"
    with pytest.raises(ValueError, match="Unknown option 'maxitr'"):
        solve(model, options={"maxitr": 1})


def test_new_parameters_and_fixed_values_compile_nothing(model, monkeypatch):
    model.y.fix(0)
    solve(model)
    monkeypatch.setattr(CompiledGraph, "__init__", None)
    model.need, model.y.value = 7, 2
    solve(model)
    assert (model.x.value, model.y.value) == pytest.approx((5, 2), abs=1e-6)
    monkeypatch.undo()
    model.y.unfix()
    solve(model)
    assert (model.x.value, model.y.value) == pytest.approx((3, 4), abs=1e-6)


def test_blocks_named_expressions_and_inactive_parts():
    model = pyo.ConcreteModel()
    model.unit = pyo.Block([1, 2])
    for k, unit in model.unit.items():
        unit.x, unit.unused = pyo.Var(), pyo.Var(within=pyo.Binary)
        unit.miss = pyo.Expression(expr=abs(unit.x - k))
        unit.cap = pyo.Constraint(expr=pyo.inequality(-1, unit.x, 0.5))
    model.on = pyo.Var(within=pyo.Binary)
    model.on.fix(1)
    model.unit[2].cap.deactivate()
    model.cost = pyo.Objective(expr=model.on * sum(u.miss + u.miss**2 for u in model.unit.values()))
    assert bi.minimize(model).x == pytest.approx([0.5, 2], abs=1e-6)
    assert model.unit[2].x.value == pytest.approx(2) and model.unit[1].unused.value is None
    assert bi.encode(model).operators.count == 2


def test_every_kind_of_node_has_pyomos_value():
    model = pyo.ConcreteModel()
    model.v, model.p = pyo.Var([0, 1]), pyo.Param(initialize=1.5, mutable=True)
    (x, y), p = model.v.values(), model.p
    functions = (
        "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh ceil floor"
    )
    terms = [getattr(pyo, name)(x / 2) for name in functions.split()]
    terms += [pyo.acosh(1 + x), x**y, 2**x, y**3, x**0.5, x**p, -x / y, p**2 * x, abs(p) * abs(y)]
    terms += [maximum(x, y, p), minimum([x, 2]), maximum(p, 1) * x, maximum(model.v)]
    conditions = [x <= y, x < 1, x == y, pyo.inequality(0, y, 1), p >= 1, pyo.land(x >= 1, y >= 0)]
    terms += [pyo.Expr_if(condition, x, y**2) for condition in conditions]
    terms += [piecewise_linear(y, [-1, 0, 1, p], [0, 2, -p, 1])]
    model.cost = pyo.Objective(expr=sum((k + 1) * term for k, term in enumerate(terms)))
    encoder = bi.encode(model)
    for point in np.random.default_rng(0).uniform([0.1, -2], [1.9, 2], (20, 2)):
        x.value, y.value = point
        assert encoder.evaluate(point).value == pytest.approx(model.cost(), rel=1e-12)


@pytest.mark.parametrize("values", [[0, 1, 3, 7], [0, 4, 6, 7], [0, 3, 1, 2], [0, 1, 2, 3]])
def test_piecewise_linear_interpolates_and_extends(values):
    for x in np.linspace(0, 3, 13):
        assert piecewise_linear(x, range(4), values) == pytest.approx(
            np.interp(x, range(4), values)
        )
    assert piecewise_linear(4, range(4), values) == 2 * values[3] - values[2]
    with pytest.raises(bi.ModelError, match="must increase"):
        piecewise_linear(0, [0, 2, 1, 3], values)


def test_deep_nesting_and_sharing_cost_one_node_each():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=3)
    deep = shared = model.x
    for _ in range(10_000):
        deep = model.x - deep
    for _ in range(60):
        shared = maximum(shared, -shared)
    model.cost = pyo.Objective(expr=abs(deep - 1))
    assert bi.minimize(model).x == pytest.approx([1])
    model.cost.deactivate()
    model.shared = pyo.Objective(expr=shared)
    assert len(describe(model).graph.operations) < 130


def test_what_cannot_be_solved_is_named(model):
    model.second = pyo.Objective(expr=model.x)
    with pytest.raises(bi.ModelError, match=r"Several objectives.*cost, second"):
        solve(model)
    model.second.deactivate()
    model.either = Disjunction(expr=[[model.x <= 1], [model.y <= 1]])
    with pytest.raises(bi.ModelError, match="either"):
        solve(model)
    model.either.deactivate()
    model.either_disjuncts.deactivate()
    model.outside = pyo.ExternalFunction(lambda x: x)
    model.row = pyo.Constraint(expr=model.outside(model.x) <= 3)
    with pytest.raises(bi.ModelError, match="row: outside"):
        solve(model)
    with pytest.raises(bi.ModelError, match="abstract"):
        solve(pyo.AbstractModel())
