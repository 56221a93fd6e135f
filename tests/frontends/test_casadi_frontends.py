"""CasADi functions, dicts, files, `nlpsol` and Opti."""

import gc

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.frontends import reuse

X, Y = ca.SX.sym("x", 2), ca.SX.sym("y")
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}


@pytest.fixture
def compilations(monkeypatch):
    """Every graph that is compiled during the test."""
    graphs, compile_graph = [], CompiledGraph.__init__
    monkeypatch.setattr(
        CompiledGraph, "__init__", lambda self, g: graphs.append(g) or compile_graph(self, g)
    )
    return graphs


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        ({"x": X, "f": X}, {}, r"scalar.*\(2, 1\)"),
        (ca.Function("f", [X], [X]), {}, "scalar"),
        ({"x": X, "f": X[0] + Y}, {}, "free symbols: y"),
        (ca.Function("f", [X], [X[0] + Y], {"allow_free": True}), {}, "free symbols: y"),
        (ca.Function("f", [X], [X[0], X[1]]), {}, "one output"),
        ({"x": X, "f": X[0], "g": X[1]}, {}, "nlpsol"),
        ({"x": X}, {}, "no objective"),
        ({"x": X, "f": X[0], "h": 1}, {}, "'h'"),
        ({"x": 2 * X, "f": X[0]}, {}, "symbols only"),
        ({"x": X, "f": ca.MX.sym("z")}, {}, '"f" must be SX'),
        ({"x": X, "f": X[0] * Y, "p": Y}, {}, "parameter"),
        ({"x": X, "f": X[0]}, {"x0": [1, 2, 3]}, "x0 has size 3.*size 2"),
        ({"x": X, "f": X[0]}, {"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x": X, "f": X[0]}, {"x0": [1j, 0]}, "complex"),
        (X[0], {}, "needs its variables"),
        ("missing.casadi", {}, "no file"),
        (3, {}, "Cannot use"),
        (np.sum, {}, "Give a start"),
        (np.sum, {"x0": []}, "at least one variable"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(model, keywords, message):
    with pytest.raises(bi.ModelError, match=message):
        bi.minimize(model, **keywords)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_function_of_matrices_is_compiled_once_and_freed_with_its_model(kind, compilations):
    x, p = kind.sym("x", 2, 3), kind.sym("p", 2, 3)
    function = ca.Function("f", [x, p], [ca.norm_1(ca.vec(x - p))])
    for target in np.random.default_rng(0).normal(size=(3, 2, 3)):
        result = bi.minimize(function, p=target)
        assert result.x == pytest.approx(target.ravel("F"), abs=1e-7)
    assert len(compilations) == 1
    key = id(function)
    del function
    gc.collect()
    assert key not in reuse._KEPT


def test_a_saved_function_is_a_model(tmp_path):
    ca.Function("f", [X], [ca.norm_inf(X - 3)]).save(str(tmp_path / "f.casadi"))
    assert bi.minimize(tmp_path / "f.casadi").x == pytest.approx([3, 3], abs=1e-7)
    (tmp_path / "bad.casadi").write_text("hello")
    with pytest.raises(bi.ModelError, match="no saved CasADi function"):
        bi.minimize(tmp_path / "bad.casadi")


def test_nlpsol_matches_casadi_on_a_smooth_problem(compilations):
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    g = ca.vertcat(x[0] + x[1], x[1] * x[2], ca.sumsqr(x))
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p * ca.DM([1, 2, 3, -4])), "g": g}
    limits = {"lbx": -1, "ubx": [9, 9, 2, 9], "lbg": [1, 3, 0], "ubg": [1, np.inf, 50]}
    ours, theirs = bi.nlpsol("s", "auto", nlp, QUIET), ca.nlpsol("s", "ipopt", nlp, QUIET)
    for value in (1.0, 1.2):
        found, expected = ours(x0=1, p=value, **limits), theirs(x0=1, p=value, **limits)
        assert found.keys() == expected.keys()
        for key in expected:
            assert found[key].full() == pytest.approx(expected[key].full(), abs=1e-5), key
    for key in ("success", "return_status", "unified_return_status"):
        assert ours.stats()[key] == theirs.stats()[key]
    assert len(compilations) == 1


def test_nlpsol_gives_multipliers_at_a_kink_and_starts_warm():
    solver = bi.nlpsol("s", "auto", {"x": X, "p": Y, "f": ca.norm_1(X), "g": X[0] + 2 * X[1] - Y})
    solution = solver(x0=[5, -5], p=4, lbg=0)
    assert solution["x"].full().ravel() == pytest.approx([0, 2], abs=1e-7)
    assert float(solution["lam_g"]) == pytest.approx(-0.5, abs=1e-6)
    solver(x0=solution["x"], lam_g0=solution["lam_g"], p=4, lbg=0, lbx=[])
    assert solver.stats()["success"] and solver.stats()["iter_count"] <= 2


def test_nlpsol_options_and_errors():
    nlp = {"x": X, "f": ca.fabs(X[0] - 1) + 100 * ca.fabs(X[1] - X[0] ** 2)}
    limited = bi.nlpsol("s", "auto", nlp, {"ipopt.max_iter": 1})
    limited(x0=[-3, 5])
    assert limited.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    with pytest.raises(RuntimeError, match="iteration limit"):
        bi.nlpsol("s", "auto", nlp, {"maxiter": 1, "error_on_fail": True})(x0=[-3, 5])
    with pytest.raises(ValueError, match="maxiter"):
        bi.nlpsol("s", "auto", nlp, {"maxitr": 1})
    with pytest.raises(bi.ModelError, match=r"x\[1\] is discrete"):
        bi.nlpsol("s", "auto", nlp, {"discrete": [False, True]})
    with pytest.raises(bi.ModelError, match="Unknown input 'lb'"):
        limited(lb=0)


def test_opti_with_matrices_parameters_and_duals_matches_ipopt(compilations):
    opti = ca.Opti()
    table, unused, u = opti.variable(2, 3), opti.variable(), opti.variable()
    target, limit = opti.parameter(2, 3), opti.parameter()
    opti.minimize(ca.sumsqr(table - target) + (u - 5) ** 2)
    rows = [
        opti.bounded(-limit, ca.vec(table), limit),
        table[0, 0] + u == 1,
        u >= -7,
        u**2 <= 4,
        table[1, 1] >= 0.7,
    ]
    opti.subject_to(rows)
    opti.set_initial(unused, 3)
    opti.set_value(target, np.array([[0, -3, 0.5], [3, 0, 1]]))
    opti.solver("ipopt", QUIET)
    results = []
    for value in (1.5, 2.5):
        opti.set_value(limit, value)
        results.append(result := bi.minimize(opti))
        expected = opti.solve()
        for expression in (table, u * limit, opti.lam_g, *map(opti.dual, rows)):
            assert result.value(expression) == pytest.approx(expected.value(expression), abs=1e-5)
    assert (results[0].value(limit), results[0].value(unused)) == (1.5, 3)
    assert len(compilations) == 1
    opti.subject_to(u <= 0)
    assert bi.minimize(opti).value(u) == pytest.approx(0, abs=1e-6)


def test_opti_starts_from_its_initial_values():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.fabs(x**2 - 4))
    for start in (-1, 1):
        opti.set_initial(x, start)
        assert bi.minimize(opti).value(x) == pytest.approx(2 * start)


def test_a_start_on_a_bound_where_the_model_is_infinite_moves_inside():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.fabs(x - 3) - ca.log(x))
    opti.subject_to(x >= 0)
    assert bi.minimize(opti).value(x) == pytest.approx(3)


def test_opti_refuses_unset_parameters_and_integers():
    opti = ca.Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize(ca.fabs(x - p))
    with pytest.raises(bi.ModelError, match=r"unset value.*set_value"):
        bi.minimize(opti)
    opti.set_value(p, 1)
    opti.set_domain(x, "integer")
    with pytest.raises(bi.ModelError, match=f"Integer.*{x.name()}"):
        bi.minimize(opti)


class Square(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("square", {})

    def eval(self, arguments):
        return [arguments[0] ** 2]


@pytest.mark.parametrize("part", ["integrator", "solve", "callback"])
def test_graphs_that_cannot_be_expanded(part):
    x, state, callback = ca.MX.sym("x"), ca.SX.sym("state"), Square()
    decay = ca.integrator("decay", "rk", {"x": state, "p": Y, "ode": -Y * state}, 0, 1)
    matrix = ca.diag(ca.vertcat(x, 1)) + ca.DM([[0, 1], [0, 0]])
    residual, root = {
        "integrator": (decay(x0=1, p=x)["xf"] - 0.5, np.log(2)),
        "solve": (ca.solve(matrix, ca.DM([2, 1]), "lapacklu")[0] - 0.5, 2),
        "callback": (callback(x) - 2, np.sqrt(2)),
    }[part]
    result = bi.minimize({"x": x, "f": ca.fabs(residual)}, 1)
    assert result.success, result.message
    assert result.x[0] == pytest.approx(root, abs=1e-5)
