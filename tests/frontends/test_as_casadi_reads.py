"""Opti, `nlpsol` and callbacks mean what they mean to CasADi, and reading them leaves no mark."""

import copy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import branchinfo as bi

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
X = ca.SX.sym("x", 2)
NLP = {"x": X, "f": ca.sumsqr(X - ca.DM([-1, 2])), "g": X[0] - X[1]}


def boxed():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x - 3))
    opti.subject_to(opti.bounded(0, x, 1))
    return opti, x


def agrees_with_ipopt(opti, *expressions):
    result, expected = bi.minimize(opti), opti.solve()
    for expression in (opti.f, *expressions):
        assert result.value(expression) == approx(expected.value(expression), abs=1e-5)
    assert result.success and result.fun == approx(expected.value(opti.f), abs=1e-5)


@pytest.mark.parametrize("named_in", ["options", "option file", "ipopt.opt"])
def test_reading_an_opti_neither_empties_nor_makes_a_log(named_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.log").write_text("an earlier run\n")
    for log in ("old.log", "new.log"):
        opti, x = boxed()
        if named_in == "options":
            opti.solver("ipopt", QUIET | {"ipopt.output_file": log})
        else:
            (tmp_path / named_in).write_text(f"output_file {log}\n")
            opti.solver("ipopt", {}, {"option_file_name": named_in, "bound_push": 0.1})
        assert bi.minimize(opti).value(x) == approx([1, 1])
        bi.nlpsol("s", "auto", NLP, {"ipopt.output_file": log, "ipopt.mu_max": 1, "dump": True})
    assert (tmp_path / "old.log").read_text() == "an earlier run\n"
    assert {path.name for path in tmp_path.iterdir()} <= {"old.log", named_in}


def test_opti_solves_in_threads_leave_the_streams_alone():
    def streams_after_a_solve(_):
        opti, _ = boxed()
        opti.solver("ipopt", QUIET)
        bi.minimize(opti)
        return sys.stdout, sys.stderr

    before = sys.stdout, sys.stderr
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(streams_after_a_solve, range(80))) == {before}


@pytest.mark.parametrize(
    "arguments",
    [
        (QUIET | {"ipopt.obj_scaling_factor": -1},),
        (QUIET | {"ipopt": {"obj_scaling_factor": -1}},),
        (QUIET, {"obj_scaling_factor": -1}),
        (QUIET | {"ipopt": {"obj_scaling_factor": -1}}, {"tol": 1e-9}),
        (QUIET | {"ipopt": {"obj_scaling_factor": -1}}, {}),
    ],
)
def test_the_options_of_opti_solver_are_noted_as_casadi_merges_them(arguments):
    """This fails if CasADi changes how `Opti.solver` is called, or what it makes of its dicts."""
    opti, x = boxed()
    opti.solver("ipopt", *(given := copy.deepcopy(arguments)))
    given[-1].clear()
    twin = opti.copy()
    agrees_with_ipopt(opti, x)
    opti.solver("ipopt", QUIET)
    agrees_with_ipopt(opti, x)
    agrees_with_ipopt(twin, x)


EARLY = """
import warnings, casadi as ca
warnings.simplefilter("error")
plain, named = ca.Opti(), ca.Opti()
for opti in (plain, named):
    opti.minimize((opti.variable() - 1)**2)
named.solver("ipopt", {}, {"output_file": "ipopt.log"})
import branchinfo as bi, pytest
assert bi.minimize(plain).success
with pytest.warns(UserWarning, match="after branchinfo is imported"):
    assert bi.minimize(named).success
assert bi.minimize(named).success
"""


def test_options_that_were_set_before_the_import_give_one_warning(tmp_path):
    run = subprocess.run([sys.executable, "-c", EARLY], capture_output=True, cwd=tmp_path)
    assert (run.returncode, run.stdout, list(tmp_path.iterdir())) == (0, b"", []), run.stderr


@pytest.mark.parametrize("factor", [1, -1])
def test_every_scale_of_an_opti(factor):
    opti = ca.Opti()
    x = opti.variable(2)
    f, rows = x[0] + 3 * x[1], [x[0] + 2 * x[1] <= 2, opti.bounded(0, x, 1)]
    opti.subject_to(rows[0], 4)
    opti.subject_to(rows[1], ca.DM([2, 3]))
    opti.set_linear_scale(x, ca.DM([10, -0.1]), 1)
    opti.set_initial(x, 0.2)
    opti.solver("ipopt", QUIET, {"obj_scaling_factor": factor, "tol": 1e-10})
    f += ca.sumsqr(x) / 10 + x[0]
    for scale in (5, -1, -0.2, 1):
        opti.minimize(f, scale)
        agrees_with_ipopt(opti, x, opti.g, opti.lam_g, *map(opti.dual, rows))


def test_a_scale_of_zero_is_refused():
    opti, x = boxed()
    opti.minimize(ca.sum1(x), 0)
    with pytest.raises(bi.ModelError, match="objective's scale"):
        bi.minimize(opti)
    opti.minimize(ca.sum1(x))
    opti.set_linear_scale(x, 0)
    with pytest.raises(bi.ModelError, match="set_linear_scale"):
        bi.minimize(opti)


@pytest.mark.parametrize(
    "given", [lambda pattern: pattern, lambda pattern: ca.MX.sym("s", pattern)]
)
def test_opti_symbols_from_a_pattern_or_a_symbol(given):
    opti, column, triangle = ca.Opti(), ca.Sparsity.dense(3, 1), ca.Sparsity.lower(2)
    x, unused = opti.variable(given(column)), opti.variable(given(column))
    p = opti.parameter(given(triangle))
    opti.set_value(p, ca.DM(triangle, [1, 2, 3]))
    opti.minimize(ca.sumsqr(x - p.nz[:]))
    opti.subject_to(row := x[2] <= p[1, 1] - 1)
    result = bi.minimize(opti)
    assert result.value(x + p.nz[:] + unused) == approx([2, 4, 5])
    assert result.value(opti.dual(row)) == approx(2)
    opti.set_domain(x, "integer")
    with pytest.raises(bi.ModelError, match="Integer"):
        bi.minimize(opti)
    opti.subject_to()
    opti.minimize(ca.sumsqr(opti.variable(given(triangle))))
    with pytest.raises(bi.ModelError, match="sparse variable"):
        bi.minimize(opti)


@pytest.mark.parametrize(
    "constraint", [lambda x: x[0] + x[1] <= 0, lambda x: x[0] + x[1] == 0, lambda x: x <= 1]
)
def test_a_constraint_that_is_stated_twice_counts_once(constraint):
    def solved(times):
        opti = ca.Opti()
        x = opti.variable(2)
        opti.minimize(ca.sumsqr(x - ca.DM([3, -2])))
        repeated, other = constraint(x), x[1] >= -1
        opti.subject_to([repeated, other, *[repeated] * (times - 1)])
        result = bi.minimize(opti, bi.minimize(opti))
        return result.value(ca.veccat(x, opti.dual(repeated), opti.dual(other)))

    assert solved(2) == approx(solved(1), abs=1e-6)
    assert solved(3)[:2] == approx([1, -1], abs=1e-6)


@pytest.mark.parametrize("empty", [[], np.zeros(0), ca.DM(), ca.DM(0, 1)])
@pytest.mark.parametrize("names", ["lbg ubg", "lbg", "lbx", "ubx", "x0 p lam_x0 lam_g0"])
def test_an_empty_input_of_nlpsol_is_zeros(names, empty):
    inputs = dict.fromkeys(names.split(), empty)
    expected = ca.nlpsol("s", "ipopt", NLP, QUIET)(**inputs)["x"].full()
    assert bi.nlpsol("s", "auto", NLP)(**inputs)["x"].full() == approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        dict.fromkeys(["eval_errors_fatal", "verbose_init", "clip_inactive_lam"], False),
        {"inputs_check": True, "ad_weight": 0, "sens_linsol": "qr", "min_lam": 0},
        {"oracle_options": {"verbose": False}, "jit_options.verbose": False, "expand": True},
        {"detect_simple_bounds": True, "equality": [False], "convexify_strategy": "regularize"},
    ],
)
def test_nlpsol_takes_casadis_options(options, capfd):
    assert bi.nlpsol("s", "auto", NLP, options)()["x"].full().ravel() == approx([-1, 2])
    assert capfd.readouterr() == ("", "")


class Watcher(ca.Callback):
    """An `iteration_callback` that stops the solve at its second call."""

    def __init__(self):
        super().__init__()
        self.seen = []
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        sizes = {"x": 2, "f": 1, "g": 1, "lam_x": 2}
        return ca.Sparsity.dense(sizes.get(ca.nlpsol_out(index), 0))

    def eval(self, arguments):
        self.seen.append([np.array(each).ravel() for each in arguments[:3]])
        return [float(len(self.seen) == 2)]


def test_an_iteration_callback_sees_the_iterates_and_stops_the_solve():
    nlp = NLP | {"f": (1 - X[0]) ** 2 + 100 * (X[1] - X[0] ** 2) ** 2}
    solver = bi.nlpsol("s", "auto", nlp, {"iteration_callback": (watcher := Watcher())})
    solver(x0=[-3, 5])
    assert (solver.stats()["return_status"], len(watcher.seen)) == ("User_Requested_Stop", 2)
    for x, f, g in watcher.seen:
        assert [*f, *g] == approx([float(each) for each in solver.oracle()(x, [])])


class Squares(ca.Callback):
    """(x - 1)^2 by entries, with derivatives of one kind or of none."""

    def __init__(self, size, offers):
        super().__init__()
        self.size, self.offers, x = size, offers, ca.SX.sym("x", size)
        self.twin = ca.Function("twin", [x], [(x - 1) ** 2])
        self.construct("squares", {"enable_fd": offers == "differences"})

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(self.size)

    get_sparsity_out = get_sparsity_in

    def eval(self, arguments):
        return self.twin.call(arguments)

    def has_forward(self, count):
        return self.offers == "forward"

    def has_reverse(self, count):
        return self.offers == "reverse"

    def has_jacobian(self):
        return self.offers == "jacobian"

    def get_forward(self, count, *naming):
        return renamed(self.twin.forward(count), *naming)

    def get_reverse(self, count, *naming):
        return renamed(self.twin.reverse(count), *naming)

    def get_jacobian(self, *naming):
        return renamed(self.twin.jacobian(), *naming)


def renamed(function, name, inputs, outputs, options):
    symbols = function.mx_in()
    return ca.Function(name, symbols, function.call(symbols), inputs, outputs, options)


@pytest.mark.parametrize("offers", [None, "differences", "forward", "reverse", "jacobian"])
@pytest.mark.parametrize("use", ["scalar", "vector", "nested", "mapped"])
def test_a_callback_with_any_derivative_or_none(offers, use):
    n = 1 if use == "scalar" else 3
    callback, x = Squares(1 if use == "mapped" else n, offers), ca.MX.sym("x", n)
    squares = callback.map(n)(x.T).T if use == "mapped" else callback(x)
    if use == "nested":
        squares = ca.Function("outer", [x], [squares], {"never_inline": True})(x)
    result = bi.minimize({"x": x, "f": ca.sum1(squares) + 0.1 * ca.norm_1(x)})
    assert result.success and result.x == approx(0.95, abs=1e-4)
    solver = bi.nlpsol("s", "auto", {"x": x, "f": ca.norm_1(x), "g": ca.sum1(squares)})
    assert solver(ubg=n / 4)["x"].full() == approx(0.5, abs=1e-4)
    assert solver.stats()["success"]
