"""Models that are easily read as another model, with the right values. Each stands for a kind."""

import functools
import math
import re
import subprocess
import sys
from dataclasses import dataclass, field
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import special
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import branchinfo as bi
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.functions.comparison import Comparison
from branchinfo.pyomo import maximum, minimum, piecewise_linear
from models import graph_of, reaches, reading_of

inf, nan = np.inf, np.nan
DATA = np.array([1.0, -2, 3])
GAPS = np.ma.masked_invalid([[1.0, nan, 3], [nan, nan, 0.5]])
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def assert_traced(function):
    traced = graph_of(function, np.full(3, 0.5))
    for point in 2 * np.random.default_rng(1).normal(size=(12, 3)):
        with np.errstate(all="ignore"):
            expected = np.asarray(function(point.copy()), float).ravel()
        assert traced(point) == approx(expected, rel=1e-12, nan_ok=True)


def into_a_buffer(x, buffer=np.zeros(3)):  # noqa: B008
    np.multiply(2, x, out=buffer)
    return np.abs(buffer - [1, 2, 3]).sum()


def through_a_view(x):
    w = np.ones(2)
    w.ravel()[0] = 0
    return 3 * w @ abs(x) + ((x - 1) ** 2).sum()


def with_where_and_out(x):
    w = np.array([1.0, 2])
    np.multiply(w, 2, out=w, where=w > 1)
    return (x * x - 2 * w * x).sum()


def with_cast_comparisons(x):
    return (1.5 * abs(x) - ((x > 0).astype(float) + (x > -1).astype(float)) * x + x**2 / 2).sum()


def with_a_masked_array(x, y=np.ma.masked_equal([1.0, 0, 0, 0, 0, 2, 3], 0)):  # noqa: B008
    return np.abs(x[0] - y).sum()


@pytest.mark.parametrize(
    ("function", "x0", "value"),
    [
        (into_a_buffer, [5, 5, 5], 0),
        (through_a_view, [0, 0], 1),
        (with_where_and_out, [0, 0], -17),
        (with_cast_comparisons, [-2], -0.125),
        (with_a_masked_array, [0], 2),
    ],
)
def test_the_trace_is_the_function(function, x0, value):
    reaches(bi.minimize(function, x0), value)


PROGRAMS = """
a = DATA.copy(); b = a; b += x; return a
a = np.arange(3.0); a[1:] += x[1:]; return a
a = 2 * DATA; v = a[::-1]; v *= x; return a
a = RNG(0).normal(size=3); a += x; return a
a = DATA + 1; np.exp(x, a); return a
a = np.zeros(()); b = a; b += x[0]; return a
w = np.ones(4); np.split(w, 2)[1][0] = 0; np.asarray(w).T.flat[0] = 5; return w[:3] * x
y = np.outer(x, x); np.einsum("ii->i", y)[:] = 0; return y
y = np.outer(x, DATA).T * 2; y.ravel()[0] = 0; return y
y = np.outer(x, DATA) @ np.eye(3); y.ravel()[0] = 0; return y
y = x.clip(-inf, inf); y[0] = 0; return x
y = x.copy(); y.shape = (3, 1); return y + x
y = x.copy(); y.resize(5, refcheck=False); return y
w = np.array([3.0, 1, 2]); w.sort(); return w * x
w = np.array([3.0, 1, 2]); w[::-1].partition(1); return w * x
w = np.array([nan, 1, 2]); np.nan_to_num(w, copy=False); return w * x
w = np.zeros(3); np.add.at(w, [0, 0, 2], x); return w
w = np.ones(3); np.multiply.at(w, [0, 0, 2], x); return w
w = np.zeros((3, 1)); np.put_along_axis(w, np.zeros((3, 1), int), x[:, None], 1); return w
w = np.zeros_like(x, dtype=int); w[:] = 3 * x; return w
w = np.zeros_like(DATA > 0); w[:] = np.maximum(x, 0); return w
w = np.zeros_like(np.arange(3)); w[0] = 2.7; return w * x
w = np.zeros_like(x, np.float32); w[0] = 0.1; return np.float64(w[0]) * x
return x.compress([True, False, True])
return np.full_like(np.arange(3), x[0]) + np.insert(np.arange(2), 1, x[1])
return ~(x > 0).astype(int) + ((x > 0).astype(int) & (x < 1))
return (x > 0).astype(np.uint8) - (x > 1).astype(np.uint8) * 2
return np.sum(3 * x, dtype=int) + np.cumsum(x > 0, dtype=bool)
return np.sum(x > 0, dtype=float, initial=0.5) + (x > 0).sum(initial=1.5) + (x > 0).max(initial=-1)
return (x + x.sum()) - x
return np.diff(x > 0, 2) + (x > 0) @ (x > 1)
return (float(x[0]) > 0) + (x[1].item() > 0) + np.float64(x[2] > 0)
return np.mean(x, where=DATA > 0) + np.var(x, where=DATA > 0) + x.min(where=x > 0, initial=9)
return [max(1, np.log(x[0])), max(np.log(x[0]), 1), min(np.sqrt(u) for u in x)]
return [np.max(x * [1, nan, 1]), np.nanmax(x * [1, nan, 1]), np.maximum(x[0], nan)]
return [math.log(x[0] ** 2, 3), math.hypot(*x), math.floor(x[0]), math.fsum(x)]
return [(x - GAPS).sum(), (GAPS * x).mean(), abs(x - GAPS).max(), np.std(GAPS - x)]
return np.r_[(x - GAPS).max(1), (x - GAPS).mean(0).filled(7), ((x - GAPS) ** 2).compressed()]
return [(x / GAPS)[0].sum(), (x - GAPS).T.ravel().min(), np.ma.sum(np.ma.abs(x - GAPS))]
""".strip().splitlines()


BY_OTHER_MEANS = [
    "y = x.copy(); y.sort(); return y",
    "y = x.copy(); y.partition(1); return y[1]",
    "return np.where(np.isnan(x * [1, nan, 1]), 0, x)",
    "return np.where(np.isfinite(x * [1, inf, 1]), x, 0)",
    "return math.remainder(x[0], 2)",
]


def compiled(text):
    source = "def f(x):\n    " + text.replace("; ", "\n    ")
    exec(source, space := globals() | {"RNG": np.random.default_rng, "math": math})
    return space["f"]


@pytest.mark.parametrize("text", [*PROGRAMS, *BY_OTHER_MEANS])
def test_a_program_traces_to_its_own_values(text):
    assert_traced(compiled(text))


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("a = RNG(0).normal(size=3); b = a; b += x; return a", 4, "cannot follow"),
        ("y = x.copy(); y[(x > 0).astype(int)] = 0; return y", 3, "an index can"),
        ("return x.astype(int) & 6", 2, "0 or 1"),
        ("return x.astype(np.float16)", 2, "too coarse"),
        ("return x.view(int)", 2, "another dtype"),
        ("return x.mean(dtype=int)", 2, "floats only"),
        ("return np.log(x - GAPS).sum()", 2, "would mask"),
    ],
)
def test_what_cannot_be_followed_is_read_otherwise_and_named(text, line, message):
    reading = reading_of(compiled(text), np.full(3, 0.5))
    assert reading.form.level != "graph"
    assert re.search(f"(?s)line {line}.*{message}", reading.reason)


def test_entries_that_are_left_out_do_not_spoil_the_slopes():
    scale = np.array([2.0, 0, 4])

    def ratios(x):
        return abs(np.divide(x, scale, out=np.zeros(3), where=scale != 0) - 1).sum() + x[1] ** 2

    reaches(bi.minimize(ratios, np.ones(3)), 1)
    reaches(bi.minimize(lambda x: ((x[0] - GAPS) ** 2).sum(), [0]), 3.5)
    reaches(bi.minimize(lambda x: abs(x[0] - GAPS).max(axis=1).sum(), [0]), 2.5)


def test_pythons_max_passes_over_a_later_nan():
    reaches(bi.minimize(lambda x: max(0, np.sqrt(x[0])) + (x[0] + 2) ** 2, [-1]), 0)


def test_a_model_in_single_precision():
    data = np.random.default_rng(0).normal(size=101).astype(np.float32)
    result = bi.minimize(lambda x: abs(x.astype(np.float32) - data).sum(), [3])
    assert result.success and result.x == approx([np.median(data)], abs=1e-6)


BUFFER, LOG = np.zeros(3), []


@dataclass(slots=True)
class Workspace:
    buffer: np.ndarray
    seen: list = field(default_factory=list)
    last: object = None

    def __call__(self, x):
        self.last = x
        self.seen.append(x)
        self.buffer[:] = x
        return abs(self.buffer - DATA).sum()


def test_buffers_are_followed_wherever_they_live_and_hold_only_numbers():
    cell, store, box = np.zeros(3), {"r": [np.zeros(3)]}, SimpleNamespace(r=np.zeros(3))
    workspace, given, objects = Workspace(np.zeros(3)), np.zeros(3), np.zeros(3, object)

    def function(x, argument, *, keyword=np.zeros(3)):  # noqa: B008
        LOG.append(x)
        for buffer in (BUFFER, cell, store["r"][0], box.r, argument, keyword, objects):
            np.add(x, 1, out=buffer)
            x = buffer
        store["last"] = box.last = x
        return workspace(x)

    reaches(result := bi.minimize(functools.partial(function, argument=given), np.zeros(3)), 0)
    assert result.x == approx(DATA - 7) and approx(DATA - 6) == BUFFER
    kept = [*LOG, *workspace.seen, workspace.last, store["last"], box.last]
    assert {type(value) for value in kept} == {np.ndarray}
    assert {type(value) for value in objects} == {float}


@dataclass(frozen=True)
class Term:
    weight: float


def test_the_copies_of_objects_pass_for_the_originals():
    terms = [Term(2.0), Term(3.0)]
    table, chosen = {terms[0]: 5}, {terms[1]}
    assert_traced(lambda x: np.max([x[0], table[Term(2.0)] * (terms[1] in chosen) * x[1]]))
    assert_traced(lambda x: x * (type(terms[0]) is Term))


def test_a_failed_trace_leaves_nothing_behind():
    class Counter:
        seen = []  # noqa: RUF012

    last = None

    def function(x):
        nonlocal last
        last = function.last = Counter.last = x
        Counter.seen.append(x)
        return np.linalg.det(np.diag(x))

    assert reading_of(function, DATA).form.level == "black box"
    assert {v.dtype for v in (last, function.last, Counter.last, *Counter.seen)} == {DATA.dtype}
    assert {type(v) for v in Counter.seen} == {np.ndarray}


def test_writes_and_masks_stay_vector_nodes():
    def nodes(n):
        buffer, even = np.zeros(n), np.arange(n) % 2 == 0

        def function(x):
            np.multiply(x, 2, out=buffer, where=even)
            np.add.at(buffer, np.arange(n) // 4 * 2, x)
            return abs(buffer - np.ma.array(np.ones(n), mask=~even)).sum()

        return describe(function, np.ones(n)).graph.n_instructions()

    assert nodes(100) == nodes(10_000)


def test_expit_does_not_underflow():
    assert (
        bi.minimize(lambda w: -np.log(special.expit(40 * w[0])), [-1], bounds=[(-1, 1)]).fun < 1e-6
    )


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (special.expit, lambda u: special.expit(u) * special.expit(-u)),
        (special.log_expit, lambda u: special.expit(-u)),
        (lambda u: np.logaddexp(0, u), special.expit),
        (lambda u: np.logaddexp(u, -u), np.tanh),
        (lambda u: np.logaddexp(u, 0 * u), special.expit),
        (special.erfc, lambda u: -2 / np.sqrt(np.pi) * np.exp(-(u**2))),
        (special.ndtr, lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)),
    ],
)
def test_special_functions_keep_their_digits_in_the_tails(function, slope):
    u = np.geomspace(0.01, 1e4, 200)
    u, form = np.r_[-u, u], reading_of(function, np.full(400, 0.5)).form
    x, values = form.x, form.expression
    hessian, gradient = ca.hessian(ca.sum1(values), x)
    found = [part.full() for part in ca.Function("f", [x], [values, gradient, hessian])(u)]
    assert found[0].ravel() == approx(function(u), rel=1e-11, abs=1e-300)
    assert found[1].ravel() == approx(slope(u), rel=1e-9, abs=1e-300)
    assert np.isfinite(found[2]).all()
    assert bi.encode(lambda x: function(x).sum(), n=3).operators.count == 0
    assert bi.encode(lambda x: sum(function(u) for u in x), n=100).operators.count == 0


def test_the_logarithm_of_expit_has_a_slope_where_expit_underflows():
    encoder = bi.encode(lambda x: np.log(special.expit(x)[::-1]).sum(), n=2)
    point = encoder.evaluate([-2000.0, -60])
    assert (point.value, *encoder.gradient(point)) == approx((-2060, 1, 1))


def unseen(x, term):
    """A term that the function has and its trace lacks."""
    return term() if type(x) is np.ndarray and x.dtype == float else 0.0


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ x + unseen(x, lambda: 1e-3 * (x[0] - 1)),
        lambda x: x @ x + unseen(x, lambda: x[0] - x[1]),
        lambda x: 1e12 + x @ x + unseen(x, lambda: x[0]),
        lambda x: 1e-20 * (x @ x + unseen(x, lambda: x[0] - 1)),
    ],
)
def test_a_difference_around_the_start_leaves_a_black_box(function):
    reading = reading_of(function, [1, 1])
    assert reading.form.level == "black box" and "the start, the objective gives" in reading.reason


def test_a_difference_around_the_answer_moves_it_down_a_level():
    def function(x):
        return x @ x + unseen(x, lambda: min(x[0] + 1e-3, 0))

    limit = NonlinearConstraint(function, -inf, 100)
    for result in bi.minimize(function, [5]), bi.minimize(lambda x: x @ x, [5], constraints=limit):
        assert result.success and not result.proven and result.encoding != "graph"
        assert "Near the answer" in result.message


def test_the_function_is_called_only_within_its_bounds():
    points, x = [], ca.MX.sym("x", 3)
    bounds = np.array([(2, 2.001), (-5, -5), (3, inf)])

    def function(x):
        points.append(x.copy())
        return abs(x).sum()

    limit = NonlinearConstraint(function, 0, 20)
    reaches(bi.minimize(function, np.zeros(3), bounds=bounds, constraints=limit), 10)
    reaches(bi.minimize({"x": x, "f": ca.norm_1(x)}, bounds=bounds, constraints=limit), 10)
    assert len(points) > 30 and (bounds[:, 0] <= points).all() and (points <= bounds[:, 1]).all()


YEARS = np.vander(np.arange(2000.0, 2005), 4)
MANY = np.random.default_rng(0).normal(size=10_000)
HILBERT = 1 / (np.arange(9) + np.arange(9)[:, None] + 1)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda w: YEARS @ w - np.arange(-2, 3) ** 3, [1, -6006, 3 * 2002**2, -(2002.0**3)]),
        (lambda x: np.sum(1e10 + x[0] * MANY) - 1e14, [0.1]),
        (lambda x: np.linalg.solve(HILBERT, x), HILBERT.sum(1)),
        (lambda x: np.cumsum(x)[-1] >= 1, np.full(10, 0.1)),
        (lambda x: np.log(special.expit(x)), [25, 30, 40]),
        (lambda x: special.logsumexp([x[0], 0]), [-30]),
        (lambda x: (x + x[0]) - x[0] - x, [0.1, 0.7]),
        (lambda x: abs(x) + x.astype(np.float32), [-0.1, 0.01]),
        (lambda x: np.cumsum(x)[-1] == sum(x.tolist()[::-1]), np.linspace(0.1, 1.7, 9)),
        (lambda x: math.sqrt(x[0]) + np.log(x[1]), [0, 1e-9]),
    ],
)
def test_rounding_jumps_and_domains_are_no_difference(function, point):
    assert reading_of(function, point).form.level == "graph"


@pytest.mark.parametrize("wrap", [np.array, np.atleast_1d, np.atleast_2d, ca.DM, lambda v: [v]])
def test_bounds_that_mix_numbers_and_arrays_of_one_entry(wrap):
    bounds = [(wrap(0.0), wrap(0.5)), (None, 1), (wrap(3), None)]
    result = bi.minimize(lambda x: ((x - 2) ** 2).sum(), np.zeros(3), bounds=bounds)
    assert result.x == approx([0.5, 1, 3])


def test_matrix_limits_are_not_transposed():
    rows = NonlinearConstraint(lambda x: x.reshape(2, 2), -inf, np.array([[1.0, 2], [3, 4]]))
    assert bi.minimize(lambda x: -x.sum(), np.zeros(4), constraints=rows).x == approx([1, 2, 3, 4])


def test_limits_broadcast_and_args_are_unpacked():
    rows = NonlinearConstraint(lambda x: x.reshape(2, 2), -inf, [[1], [2]])
    assert bi.minimize(lambda x: -x.sum(), np.zeros(4), constraints=rows).x == approx([1, 1, 2, 2])
    for args in (3, [3], (3,)):
        row = {"type": "ineq", "fun": lambda x, least: x - least, "args": args}
        reaches(bi.minimize(np.sum, [5], constraints=row), 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"constraints": NonlinearConstraint(lambda x: [x, x], 0, np.eye(3, 2, -1))}, "has shape"),
        ({"constraints": NonlinearConstraint(abs, 0, GAPS[0])}, "masked"),
        ({"constraints": NonlinearConstraint(abs, 0, nan)}, "nan"),
        ({"constraints": {"type": "ineq", "fun": abs, "ub": 1}}, "'ub'"),
        ({"constraints": {"type": "ineq", "fun": abs, "arg": (1,)}}, "'arg'"),
        ({"bounds": np.ma.masked_equal([(0, 1), (2, 3), (4, 5)], 0)}, "masked"),
        ({"bounds": [(nan, 1)] * 3}, "nan"),
    ],
)
def test_limits_that_could_be_misread_are_refused(keywords, message):
    with pytest.raises(bi.ModelError, match=message):
        bi.minimize(np.sum, DATA, **keywords)


@pytest.mark.parametrize(
    "row",
    [
        NonlinearConstraint(np.sum, 1, 9, keep_feasible=True),
        {"type": "ineq", "fun": lambda x: x - 1, "name": "floor"},
    ],
)
def test_what_has_no_effect_on_a_constraint_is_a_warning(row):
    with pytest.warns(OptimizeWarning):
        reaches(bi.minimize(np.sum, [5], constraints=row), 1)


def test_args_are_not_dropped():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    model, solver = ca.Function("f", [x, p], [ca.fabs(x - p)]), bi.augment("bundle")
    assert solver(bi.encode(model, p=1), [0], args=(2,)).x == approx([2], abs=1e-5)
    assert solver(lambda x, a, p: abs(x[0] - a / p), [0], args=6, p=3).x == approx([2], abs=1e-5)
    with pytest.raises(bi.ModelError, match="Both args and p"):
        solver(model, [0], args=(2,), p=1)


def test_an_option_that_changes_the_problem():
    x = ca.MX.sym("x")
    solver = bi.nlpsol(
        "s", "auto", {"x": x, "f": -((x - 1) ** 2)}, {"ipopt.obj_scaling_factor": -1}
    )
    assert float(solver(lbx=-3, ubx=3)["x"]) == approx(1)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("sign", "options"),
    [
        (-1, {"ipopt": {"obj_scaling_factor": -5}}),
        (-1, {"ipopt.option_file_name": "scaling.opt"}),
        (1, {"ipopt.option_file_name": "scaling.opt", "ipopt.obj_scaling_factor": 1}),
        (1, {"ipopt.obj_scaling_factor": 10}),
        (1, {"ipopt.nlp_upper_bound_inf": 2}),
        (1, {"ipopt.nlp_lower_bound_inf": 6}),
        (1, {"ipopt.fixed_variable_treatment": "relax_bounds", "ipopt.bound_relax_factor": 0}),
        (1, {"ipopt.acceptable_constr_viol_tol": 1e-9, "discrete": [False] * 3}),
    ],
)
def test_nlpsol_solves_the_problem_that_ipopt_solves(kind, sign, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scaling.opt").write_text("# maximise\nobj_scaling_factor -1d0\n")
    x, p = kind.sym("x", 3), kind.sym("p")
    nlp = {"x": x, "p": p, "f": sign * (ca.sumsqr(x - 3) - p * x[0]), "g": x[0] + p * x[1]}
    inputs = {"p": 1, "lbx": [-inf, -inf, 5], "ubx": [9, 0.5, inf], "ubg": 2}
    ours = bi.nlpsol("s", "auto", nlp, options)
    found = ours(**inputs)
    for key, expected in ca.nlpsol("s", "ipopt", nlp, QUIET | options)(**inputs).items():
        assert found[key].full() == approx(expected.full(), abs=1e-5), key
    assert ours.stats()["proven"] == ours.stats()["result"].get("proven", False)


def test_ipopt_options_that_cannot_be_meant():
    nlp = {"x": (x := ca.MX.sym("x")), "f": x**2}
    with pytest.raises(bi.ModelError, match="Did you mean 'obj_scaling_factor'"):
        bi.nlpsol("s", "auto", nlp, {"ipopt": {"obj_scaling_facter": -1}})
    with pytest.raises(bi.ModelError, match="not zero"):
        bi.nlpsol("s", "auto", nlp, {"ipopt.obj_scaling_factor": 0})
    with pytest.warns(UserWarning, match="wsmp_num_threads"):
        bi.nlpsol("s", "auto", nlp, {"ipopt.wsmp_num_threads": 2})


def test_the_options_of_opti_solver(capfd):
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(x**2)
    opti.subject_to(row := opti.bounded(1, x, 3))
    opti.set_initial(x, 2)
    opti.solver("sqpmethod")
    reaches(bi.minimize(opti), 1)
    assert capfd.readouterr() == ("", "")
    for options in (
        {"obj_scaling_factor": -1},
        {"obj_scaling_factor": -0.5},
        {"nlp_lower_bound_inf": 1},
    ):
        opti.solver("ipopt", QUIET | {"discrete": [False]}, options)
        result, expected = bi.minimize(opti), opti.solve()
        for expression in (x, opti.f, opti.lam_g, opti.dual(row)):
            assert result.value(expression) == approx(expected.value(expression), abs=1e-5)
        assert result.fun == approx(expected.value(opti.f), abs=1e-5)


@pytest.mark.parametrize("plugin", ["ipopt", "bonmin"])
@pytest.mark.parametrize("n", [1, 3])
def test_discrete_in_opti_solver_is_refused(plugin, n):
    opti = ca.Opti()
    opti.minimize(ca.sumsqr(opti.variable(n) - 0.4))
    opti.solver(plugin, {"discrete": [False] * (n - 1) + [True]})
    with pytest.raises(bi.ModelError, match="Integer"):
        bi.minimize(opti)


def test_breakpoints_in_a_param():
    m = pyo.ConcreteModel()
    m.knots = pyo.Param([1, 2, 3], initialize={1: 0, 2: 10, 3: 20})
    m.cost = pyo.Param([1, 2, 3], initialize={1: 0, 2: 10, 3: 40})
    assert pyo.value(piecewise_linear(15, m.knots, m.cost)) == 25


def test_collections_give_their_values():
    m, table = pyo.ConcreteModel(), {0: 0, 10: 10, 20: 40}
    m.knots = pyo.Set(initialize=list(table))
    m.cost = pyo.Param(m.knots, initialize=table, mutable=True)
    by_name = {"a": 0, "b": 10, "c": 20}, {"c": 40, "a": 0, "b": 10}
    for points in (by_name, (m.knots, m.cost), (table, table.values()), (table.keys(), table)):
        assert pyo.value(piecewise_linear(15, *points)) == 25
    extrema = maximum(m.cost), maximum(m.knots), maximum(table), minimum(np.array([[3, 2], [1, 4]]))
    assert list(map(pyo.value, extrema)) == [40, 20, 40, 1]
    with pytest.raises(bi.ModelError, match="not both"):
        maximum(m.cost, 0)
    with pytest.raises(bi.ModelError, match="Say which"):
        piecewise_linear(15, table, list(table.values()))


def test_pyomo_options_and_suffixes_that_change_the_problem():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("branchinfo")
    m.x = pyo.Var(bounds=(1, 3), initialize=2)
    m.cost = pyo.Objective(expr=m.x)
    m.scaling_factor, m.sosno = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.scaling_factor[m.cost] = -1
    ending = solver.solve(m, timelimit=0, options={"max_cpu_time": 100}).solver
    assert ending.termination_condition == "maxTimeLimit"
    solver.solve(m, options={"obj_scaling_factor": -1})
    assert m.x.value == approx(3)
    with pytest.raises(bi.ModelError, match="scaling_factor must be positive"):
        solver.solve(m, options={"nlp_scaling_method": "user-scaling"})
    m.sosno[m.x] = 1
    with pytest.raises(bi.ModelError, match="SOS"):
        solver.solve(m)


def test_an_opti_whose_constraints_were_cleared():
    program = (
        "import casadi as ca, branchinfo as bi; o = ca.Opti(); x = o.variable();"
        "o.minimize((x - 5)**2);"
        "o.subject_to(x <= 1); o.subject_to(); assert abs(bi.minimize(o).x[0] - 5) < 1e-6"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


REPLACED = """
import casadi as ca, branchinfo as bi, pytest
from pytest import approx
o = ca.Opti()
x, y, p = o.variable(), o.variable(2, 2), o.parameter()
o.set_value(p, 5); o.set_initial(y, ca.DM([[1, 2], [3, 4]])); o.callback(print)
o.minimize((x - p)**2)
o.subject_to([old := x <= 1, ca.vec(y) >= 0])
first = bi.minimize(o)
o.subject_to(); o.subject_to(new := x <= 2)
second = bi.minimize(o)
assert (first.value(o.dual(old)), second.value(o.dual(new))) == approx((8, 6))
assert second.value(y * p + x).ravel() == approx([7, 12, 17, 22])
with pytest.raises(bi.ModelError, match="dual"):
    second.value(o.dual(old))
o.subject_to(); o.subject_to(new)
assert bi.minimize(o).value(o.dual(new)) == approx(6)
o.minimize(0)
assert bi.minimize(o).success
o.subject_to(); o.minimize(ca.fabs(x**2 - 4)); o.set_linear_scale(x, 10, -3); o.set_initial(x, -1)
assert bi.minimize(o).value(x) == approx(-2)
with pytest.raises(RuntimeError, match="must call 'solver'"):
    o.solve()
"""


def test_an_opti_whose_parts_are_replaced_between_solves():
    run = subprocess.run([sys.executable, "-c", REPLACED], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("seed", [2, 6, 8, 11])
def test_rounding_in_a_continuous_model_is_not_taken_for_a_jump(seed):
    years, y = np.arange(1947.0, 1963), np.random.default_rng(seed).normal(0, 1000, 16).cumsum()

    def fit(design):
        return bi.minimize(lambda w: special.huber(300, design @ w - y).sum(), np.zeros(5))

    raw, centred = fit(np.vander(years, 5)), fit(np.vander((years - years.mean()) / 8, 5))
    assert raw.status != bi.Status.DISCONTINUOUS
    assert raw.fun == approx(centred.fun, rel=1e-4)


def test_a_value_from_the_far_side_of_a_switch_is_taken_for_a_jump():
    x, point = ca.MX.sym("x"), np.array([1 / 3])
    graph = ca.Function("graph", [x], [ca.if_else(3 * x >= 1, 0, 1) + 3 * x])
    comparison = Comparison(graph, np.finfo(float).eps)
    assert comparison.is_across_a_jump(point, np.array([2.0]))
    assert not comparison.is_across_a_jump(point, np.array([1 + 1e-15]))
