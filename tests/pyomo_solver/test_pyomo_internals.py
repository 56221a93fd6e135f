"""What is assumed about Pyomo's private fields. A failure means that Pyomo has changed them."""

import inspect

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common import solution_loader
from pyomo.core.base.piecewise import Bound, PWRepn
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.mpec import Complementarity, complements
from pyomo.opt import Solution

from branchinfo.frontends import pyomo_internals as internals


@pytest.fixture
def model():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    return model


def test_a_piecewise_is_read_and_built_again(model):
    points = {"pw_pts": [0, 1, 2, 3], "f_rule": [0, 2, 1, 5]}
    model.curve = pyo.Piecewise(model.y, model.x, pw_constr_type="LB", pw_repn="INC", **points)
    curve = internals.curve_of(model.curve)
    assert curve == ((0, 1, 2, 3), (0, 2, 1, 5), Bound.Lower, PWRepn.INC)
    assert list(internals.model_with(curve).curve.component_map()) == list(
        model.curve.component_map()
    )
    assert not internals.has_sides(model.curve)


@pytest.mark.parametrize("transformation", [None, "mpec.nl", "mpec.standard_form"])
def test_a_complementarity_keeps_its_sides_and_gets_a_mark(model, transformation):
    model.pair = Complementarity(expr=complements(model.x >= 1, model.y <= 2))
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
        assert internals.is_marked(model.pair.c)
    assert internals.has_sides(model.pair)
    sides = [list(map(str, side)) for side in internals.sides_of(model.pair)]
    assert sides == [["1", "x", "None"], ["None", "y", "2"]]


def test_a_solution_is_keyed_by_labels(model):
    symbols, solution = SymbolMap(), Solution()
    symbols.addSymbol(model.x, "label")
    solution.variable["label"] = {"Value": 2.0}
    internals.key_by_labels(solution)
    model.solutions.add_symbol_map(symbols)
    model.solutions.add_solution(solution, id(symbols))
    model.solutions.select(0)
    assert model.x.value == 2.0


def test_a_loader_gets_its_model_where_pyomo_looks(model):
    loader = type("Loader", (), {})()
    internals.attach_model(loader, model)
    (field,) = vars(loader)
    source = inspect.getsource(solution_loader)
    fills_suffixes = "def load_import_suffixes" in source  # Older versions need no model.
    assert (f"self.{field}" in source) == fills_suffixes
