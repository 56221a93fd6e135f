"""`nlpsol` wherever CasADi's goes, and the solver wherever Pyomo's go."""

import copy
import gc
import io
import json
import pickle
import subprocess
import sys

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo import mpec
from pyomo.contrib.solver.common import factory, results, util
from pytest import approx

import branchinfo as bi
from branchinfo.pyomo import maximum, piecewise_linear
from models import reaches

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
X, P = ca.MX.sym("x", 2), ca.MX.sym("p", ca.Sparsity.lower(2))
NLP = {"x": X, "p": P, "f": ca.sumsqr(P @ X - 1), "g": X[0] + X[1]}
MATRIX = ca.DM([[1, 0], [2, 3]])


@pytest.fixture(scope="module")
def pair():
    return bi.nlpsol("s", "auto", NLP), ca.nlpsol("s", "ipopt", NLP, QUIET)


def test_it_describes_itself_as_casadis_does(pair):
    ours, theirs = pair
    assert isinstance(ours, ca.Function)
    for question in "name name_in name_out n_in n_out nnz_in nnz_out numel_in".split():  # noqa: SIM905
        assert getattr(ours, question)() == getattr(theirs, question)()
    for i, name in enumerate(theirs.name_in()):
        assert ours.sparsity_in(name) == theirs.sparsity_in(i) and ours.index_in(name) == i
        assert ours.default_in(i) == theirs.default_in(i)
    assert [ours.sparsity_out(i) == theirs.sparsity_out(i) for i in range(6)] == [True] * 6
    for name in ours.get_function():
        inputs = [[1, 2], MATRIX, 1, 2][: ours.get_function(name).n_in()]
        found = [each.get_function(name).call(inputs)[-1].full() for each in pair]
        assert found[0] == approx(found[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s(0, MATRIX, -9, 9, 1, 1, 0, 0),
        lambda s: s.call([[], ca.sparsify(MATRIX), -9, 0.5, -9, 9, [], []]),
        lambda s: s.call({"p": MATRIX.full(), "ubg": 0}).values(),
        lambda s: s(p=MATRIX, ubx=ca.DM([[0.1, 0.2], [9, 9]])).values(),
        lambda s: s.map(2)(p=ca.horzcat(MATRIX, 2 * MATRIX)).values(),
        lambda s: pickle.loads(pickle.dumps(s))(p=MATRIX).values(),
        lambda s: copy.deepcopy(s)(p=MATRIX).values(),
        lambda s: ca.Function("f", [P], list(s(p=P, ubg=0).values()))(MATRIX),
        lambda s: ca.Function("f", [P], [ca.jacobian(s(p=P, ubg=0)["x"], P)]).call([MATRIX]),
        lambda s: ca.Function(
            "f", [X], [ca.gradient(s(p=MATRIX, lbg=X[0], ubg=X[0])["f"], X)]
        ).call([2]),
    ],
)
def test_it_is_called_as_casadis_is(pair, call):
    for found, expected in zip(*map(call, pair), strict=True):
        assert found.full() == approx(expected.full(), rel=1e-4, abs=1e-5)


def test_a_graph_keeps_its_solver_alive():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.fabs(x - p)}
    graphs = [ca.Function("f", [p], [bi.nlpsol("s", "auto", nlp)(p=p + k)["x"]]) for k in (1, 2)]
    gc.collect()
    assert [float(graph(3)) for graph in graphs] == approx([4, 5])


def test_a_solver_with_an_augmented_method_can_be_pickled():
    solver = bi.nlpsol("s", bi.augment("bundle"), {"x": X, "f": ca.norm_1(X - 1)}, {"maxiter": 99})
    solver()
    assert pickle.loads(pickle.dumps(solver))()["x"].full() == approx(1)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5), initialize=0.5), pyo.Var()
    return m


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "INC", "MC", "LOG", "DLOG", "BIGM_BIN"])
@pytest.mark.parametrize(("kind", "sign"), [("EQ", 1), ("LB", 1), ("UB", -1)])
def test_every_form_of_piecewise(m, form, kind, sign):
    shape = {"pw_pts": [0, 1, 3, 4, 5], "f_rule": [sign * v for v in (1, -1, 2, 2.5, 4)]}
    m.f = pyo.Piecewise(m.y, m.x, pw_constr_type=kind, pw_repn=form, **shape)
    m.cost = pyo.Objective(expr=sign * m.y)
    reaches(result := bi.minimize(m), -1)
    assert result.proven and result.x.size == 2 and m.x.value == approx(1)


def test_piecewise_with_an_index_a_step_and_a_narrow_domain(m):
    m.u, m.v = pyo.Var([1, 2], bounds=(0, 9), initialize=2.5), pyo.Var([1, 2])
    shape = {"pw_pts": [1, 2, 2, 4], "pw_constr_type": "EQ", "warn_domain_coverage": False}
    m.f = pyo.Piecewise([1, 2], m.v, m.u, f_rule={1: [0, 1, 5, 3], 2: [0, 1, 2, 8]}, **shape)
    m.cost = pyo.Objective(expr=m.v[1] + (m.v[2] - 5) ** 2)
    reaches(bi.minimize(m), 0)  # Smoothing the step leads out of the local minimum at u = 4.
    assert [m.u[1].value, m.u[2].value] == approx([1, 3], abs=1e-5)


@pytest.mark.parametrize(
    ("sides", "least"),
    [
        (lambda m: (m.x >= 1, m.y - m.x >= 0), 5),
        (lambda m: (m.x <= 4, m.y <= -3), 4),
        (lambda m: (pyo.inequality(1, m.x, 4), m.y), 1),
        (lambda m: (m.y + 3, pyo.inequality(0, m.x, 1.5)), 4),
        (lambda m: (m.x + m.y == 3, m.y), 2),
    ],
)
@pytest.mark.parametrize("transformation", [None, "mpec.simple_nonlinear"])
def test_every_form_of_complementarity(m, sides, least, transformation):
    m.both = mpec.Complementarity(expr=mpec.complements(*sides(m)))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y + 1) ** 2)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    result = bi.minimize(m)
    assert result.success and result.fun >= least - 1e-4
    assert transformation or (result.proven and result.fun == approx(least, abs=1e-6))


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_a_complementarity_that_is_only_marked(m, transformation):
    m.both = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert bi.minimize(m).success and m.x.value * m.y.value == approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("points", "values", "sign", "best"),
    [([0, 0, 5], [0, 5, 15], 1, 0), ([0, 5, 5], [0, 10, 15], -1, -15)],
)
def test_a_step_at_the_end_of_the_domain(m, points, values, sign, best):
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=points, f_rule=values, pw_constr_type="EQ", pw_repn="INC")
    m.cost = pyo.Objective(expr=sign * m.y)
    reaches(bi.minimize(m), best)


def test_a_piece_chosen_by_a_fixed_binary_is_refused(m):
    shape = {"pw_pts": [0, 1, 2, 5], "f_rule": [4, 3.5, 1, 2], "pw_repn": "DCC"}
    m.f, m.cost = pyo.Piecewise(m.y, m.x, pw_constr_type="EQ", **shape), pyo.Objective(expr=m.y)
    m.f.DCC_bin_y[1].fix(1)
    with pytest.raises(bi.ModelError, match="Integer variables"):
        bi.minimize(m)


def test_a_bilevel_program_by_its_optimality_conditions():
    """Bard's example 1, whose least value is 17."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.w = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(range(3))
    rows = 3 * m.x - m.y - 3, -m.x + 0.5 * m.y + 4, -m.x - m.y + 7
    m.slope = pyo.Constraint(expr=2 * (m.y - 1) - 1.5 * m.x + m.w[0] - 0.5 * m.w[1] + m.w[2] == 0)
    m.tight = mpec.Complementarity(range(3), rule=lambda m, i: (rows[i] >= 0, m.w[i] >= 0))
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2 + (2 * m.y + 1) ** 2)
    result = bi.minimize(m)
    assert result.proven and result.fun in (approx(17), approx(25))


def test_slices(m):
    m.z = pyo.Var([1, 2], "ab", bounds=lambda m, i, j: (i, 9))
    m.cost = pyo.Objective(expr=maximum(m.z[:, "a"]) + maximum(m.z[1, :], 1.5))
    reaches(bi.minimize(m), 3.5)
    m.knots = pyo.Param([1], [1, 2], initialize={(1, 1): 0, (1, 2): 4}, mutable=True)
    assert pyo.value(piecewise_linear(1, m.knots[1, :], [0, 8])) == 2


@pytest.mark.parametrize(("limit", "ending"), [(3, "optimal"), (1, "infeasible")])
def test_a_model_with_every_variable_fixed(m, limit, ending):
    m.x.fix(2)
    m.cost, m.room = pyo.Objective(expr=abs(m.x - 5)), pyo.Constraint(expr=m.x <= limit)
    for load in (True, False):
        found = pyo.SolverFactory("branchinfo").solve(m, load_solutions=load)
        assert found.solver.termination_condition == ending
    result = bi.minimize(m)
    assert (result.fun, result.x.size, m.x.value) == (3, 0, 2)


def test_the_usual_keywords(m, capfd):
    m.cost = pyo.Objective(expr=abs(m.x - 2) + abs(m.y - m.x**2))
    solver = pyo.SolverFactory("branchinfo", solver_io="nl", executable="ipopt")
    solver.options.update({"bound_push": 1e-6, "dual_inf_tol": 1, "tol": 1e-8})
    ending = solver.solve(m, options_string="max_iter=1 method=bundle mu_max=10").solver
    assert (ending.termination_condition, ending.name) == ("maxIterations", "branchinfo (bundle)")
    solver.set_options("max_cpu_time=100 linear_solver='ma27'")
    m.y.value = 9
    found = pickle.loads(pickle.dumps(solver.solve(m, load_solutions=False, io_options={})))
    m.solutions.load_from(found)
    assert m.y.value == approx(4) and capfd.readouterr().out == ""
    with pytest.raises(ValueError, match="Did you mean 'maxiter'"):
        solver.solve(m, options_string="maxitr=3")


def test_the_newer_interface(m):
    m.cost, m.floor = pyo.Objective(expr=abs(m.x) + 2 * m.y), pyo.Constraint(expr=m.y >= 1)
    solver, log = factory.SolverFactory("branchinfo"), io.StringIO()
    found = solver.solve(m, load_solutions=False, tee=log, time_limit=50)
    assert found.solution_status == results.SolutionStatus.optimal and "Converged" in log.getvalue()
    assert (m.y.value, found.incumbent_objective) == (None, approx(2))
    assert found.solution_loader.get_duals()[m.floor] == approx(2)
    found.solution_loader.load_vars()
    assert m.y.value == approx(1)
    m.y.value = 50
    with pytest.raises(util.NoOptimalSolutionError, match="iteration limit"):
        solver.solve(m, solver_options={"max_iter": 1})
    found = solver.solve(m, time_limit=0, raise_exception_on_nonoptimal_result=False)
    assert found.termination_condition == results.TerminationCondition.maxTimeLimit


def test_pyomo_solve(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\nmodel.x = pyo.Var()\n"
        "model.cost = pyo.Objective(expr=abs(model.x - 2))\n"
    )
    command = [sys.executable, "-c", "from pyomo.scripting.pyomo_main import main; main()", "solve"]
    command += ["--solver=branchinfo", "--solver-options=max_iter=50 tol=1e-7", "model.py"]
    run = subprocess.run([*command, "--results-format=json"], cwd=tmp_path, capture_output=True)
    assert (tmp_path / "results.json").exists(), run.stdout + run.stderr
    saved = json.loads((tmp_path / "results.json").read_text())
    assert saved["Solution"][1]["Variable"]["x"]["Value"] == approx(2)
