"""A model and its options mean what they mean to Pyomo's own solvers."""

import io
import sys

import pyomo.environ as pyo
import pytest
from pyomo import mpec
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx

import branchinfo as bi
import branchinfo.pyomo
from branchinfo.solving.solver import Solver

FORMS = ["SOS2", "CC", "DCC", "INC", "MC", "LOG", "DLOG", "BIGM_BIN", "BIGM_SOS1"]


def solve(model, **keywords):
    return pyo.SolverFactory("branchinfo").solve(model, **keywords)


def valley(form="INC", kind="EQ"):
    """The least y is 0, at x = 4. At x = 6 it is 4."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(initialize=0)
    shape = {"pw_pts": [0, 2, 4, 8, 10], "f_rule": [8, 5, 0, 8, 9]}
    m.pw = pyo.Piecewise(m.y, m.x, pw_constr_type=kind, pw_repn=form, **shape)
    m.cost = pyo.Objective(expr=m.y)
    return m


def small():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5), initialize=3), pyo.Var(bounds=(2, 5), initialize=3)
    m.floor = pyo.Constraint(expr=m.x >= 1)
    m.cost = pyo.Objective(expr=m.x + m.y)
    return m


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["EQ", "LB"])
@pytest.mark.parametrize("scales", [(0.1, 1, 1), (-3, -0.7, 20), (1, 7, -0.3)])
def test_piecewise_after_scale_model(form, kind, scales, capfd, caplog):
    """This fails if Pyomo changes where a `Piecewise` keeps its points, its kind or its form."""
    m = valley(form, kind)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.y] = scales[:2]
    for row in list(m.pw.component_data_objects(pyo.Constraint))[::2]:
        m.scaling_factor[row] = scales[2]
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m)
    capfd.readouterr()
    caplog.clear()
    pyo.assert_optimal_termination(solve(scaled))
    assert capfd.readouterr() == ("", "") and not caplog.records
    found = scaled.scaled_x.value / scales[0], scaled.scaled_y.value / scales[1]
    assert found == approx((4, 0), abs=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_what_is_added_to_a_piecewise_block_counts(form):
    m = valley(form)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.pw.inner = pyo.Block()
    m.pw.least = pyo.Var()
    m.pw.inner.floor = pyo.Constraint(expr=m.pw.least >= 6)
    m.pw.extra = pyo.Constraint(expr=m.x - m.pw.least >= 0)
    pyo.assert_optimal_termination(solve(m))
    assert (m.x.value, m.y.value, m.dual[m.pw.extra]) == approx((6, 4, 2), abs=1e-5)
    m.x.fix(7)
    pyo.assert_optimal_termination(solve(m))
    assert m.y.value == approx(6)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.pw.INC_constraint1.deactivate(),
        lambda m: m.pw.del_component("INC_constraint3"),
        lambda m: m.pw.INC_constraint2.set_value(m.pw.INC_constraint2.body == 1),
        lambda m: m.pw.INC_constraint2.set_value(m.pw.INC_constraint2.body <= 0),
        lambda m: m.pw.INC_constraint1.set_value(m.pw.INC_constraint1.body + m.y == 0),
        lambda m: m.pw.INC_delta[2].setub(0.5),
        lambda m: m.pw.INC_bin_y[1].setlb(1),
    ],
)
def test_a_piecewise_that_was_changed_is_no_kink(change):
    m = valley()
    change(m)
    with pytest.raises(bi.ModelError, match=r"pw is not read as a kink.*changed"):
        solve(m)


def test_a_piecewise_whose_constraints_are_all_off_ties_nothing():
    m = valley()
    m.y.setlb(-3)
    for row in m.pw.component_objects(pyo.Constraint):
        row.deactivate()
    assert bi.minimize(m).fun == approx(-3)


@pytest.mark.parametrize("transformation", [None, "mpec.nl", "mpec.standard_form"])
def test_what_is_added_to_a_complementarity_counts(transformation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.both = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    m.both.extra = pyo.Constraint(expr=m.x >= 3)
    assert bi.minimize(m).x == approx([3, 0], abs=1e-6)


@pytest.mark.parametrize(
    "target", [lambda m: m.b[:].floor, lambda m: m.b[:].cost, lambda m: m.b[:], lambda m: m.b[:].x]
)
def test_what_a_reference_leads_to_is_read_once(target):
    m = pyo.ConcreteModel()
    m.b = pyo.Block([1])
    m.b[1].x = pyo.Var(initialize=3)
    m.b[1].floor = pyo.Constraint(expr=m.b[1].x >= 1)
    m.b[1].cost = pyo.Objective(expr=2 * m.b[1].x)
    m.view = pyo.Reference(target(m))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).problem.number_of_constraints == 1
    assert m.dual[m.b[1].floor] == approx(2, rel=1e-5)


def test_a_reference_to_a_piecewise_or_into_it():
    m = valley("SOS2")
    m.views = pyo.Block()
    m.views.curve = pyo.Reference(m.pw)
    m.views.rows = pyo.Reference(m.pw.SOS2_constraint)
    assert bi.minimize(m).x == approx([4, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("number", "ending"), [(0, "infeasible"), (6, "infeasible"), (2 - 1e-10, "optimal")]
)
def test_a_variable_that_is_fixed_outside_its_bounds(number, ending):
    m = small()
    m.unused = pyo.Var(bounds=(0, 1))
    m.unused.fix(9, skip_validation=True)
    m.y.fix(number, skip_validation=True)
    assert solve(m).solver.termination_condition == ending
    assert m.y.value == number


@pytest.mark.parametrize(
    "options",
    [
        {"option_file_name": "my.opt"},
        {"option_file_name": "my.opt", "obj_scaling_factor": 1},
        {"OF_obj_scaling_factor": -2, "obj_scaling_factor": 1, "OF_mu_init": 0.1},
        {"obj_scaling_factor": "-1"},
    ],
)
def test_ipopts_options_from_a_file(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my.opt").write_text("obj_scaling_factor -1  # the greatest\nmax_iter 500\n")
    pyo.assert_optimal_termination(solve(m := small(), options=options))
    assert (m.x.value, m.y.value) == approx((5, 5))


def test_limits_and_slips_in_an_option_file(tmp_path):
    options = {"option_file_name": (path := tmp_path / "my.opt")}
    path.write_text("max_iter 0\n")
    assert solve(small(), options=options).solver.termination_condition == "maxIterations"
    path.write_text("max_iter many\n")
    with pytest.raises(bi.ModelError, match=r"my\.opt, max_iter must be a number"):
        solve(small(), options=options)


def test_options_string_wins():
    results = solve(small(), options={"max_iter": 0}, options_string="max_iter=100")
    assert pyo.check_optimal_termination(results)


@pytest.mark.parametrize("name", ["constr_viol_tol", "feastol"])
def test_the_incumbent_is_judged_by_the_tolerance_that_was_given(name):
    m = small()
    m.ceiling = pyo.Constraint(expr=m.x <= 1 - 1e-4)
    results = SolverFactory("branchinfo").solve(m, solver_options={name: 1e-2})
    assert results.incumbent_objective == approx(3, abs=1e-2)


@pytest.fixture
def streams(monkeypatch):
    """The standard streams as each solve finds them."""
    found, run = [], Solver.run
    monkeypatch.setattr(
        Solver, "run", lambda *given: found.append((sys.stdout, sys.stderr)) or run(*given)
    )
    return found


def test_tee_swaps_no_stream(streams, capsys):
    solve(small(), tee=True)
    shown = capsys.readouterr()
    assert streams == [(sys.stdout, sys.stderr)]
    assert "iteration" in shown.out and "Converged" in shown.out and not shown.err


def test_tee_of_the_newer_interface_swaps_no_stream(streams):
    SolverFactory("branchinfo").solve(small(), tee=(log := io.StringIO()))
    assert streams == [(sys.stdout, sys.stderr)] and "Converged" in log.getvalue()
