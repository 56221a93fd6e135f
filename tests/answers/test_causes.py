"""Exact zeros, and the names that kinks, violations, stalls and iterations are reported by."""

import inspect
import pickle

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import branchinfo as bi
import branchinfo.pyomo


def line_above():
    return f"{__file__}:{inspect.currentframe().f_back.f_lineno - 1}"


@pytest.mark.parametrize("method", ["auto", "branch-sqp", "bundle+branch"])
def test_an_answer_is_exactly_on_its_simple_kinks_and_bounds(method):
    target = np.array([0.1, 0.35, 9, -9, 2])
    centres = np.array([0, 0.3, 0, 0, 0])
    result = bi.minimize(
        lambda x: ((x - target) ** 2).sum() + np.abs(3 * x - 3 * centres).sum(),
        np.ones(5),
        bounds=[(-0.7, 1.1)] * 5,
        method=method,
    )
    assert result.proven and result.x[[0, 2, 3]].tolist() == [0, 1.1, -0.7]
    assert result.x[1] == approx(0.3, abs=1e-16)


def test_groups_and_weights_are_exactly_zero_under_a_constraint():
    target = np.array([3, 2, 0.1, 0.1, -1, -1])
    result = bi.minimize(
        lambda x: ((x - target) ** 2).sum() + np.linalg.norm(x[2:4]) * 9,
        np.ones(6),
        bounds=[(0, None)] * 2 + [(None, None)] * 2 + [(0, None)] * 2,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 2},
    )
    assert result.proven and not result.x[2:].any() and result.maxcv < 1e-8


def test_a_small_answer_is_not_taken_for_zero():
    result = bi.minimize(lambda x: abs(x[0]) + 1e7 * (x[0] - 3e-7) ** 2, [1.0])
    assert result.x == approx([2.5e-7], rel=1e-4)


def test_kinks_name_their_lines_and_their_entries_in_a_matrix():
    targets = np.array([[5.0, 5], [0.1, 5]])

    def loss(x):
        total = ((x - targets) ** 2).sum() + np.abs(x).sum()
        total += 20 * np.maximum(x[0, 1] - 1, 0)
        return total + np.where(x[1, 1] > 2, 30 * (x[1, 1] - 2), 0)

    first = loss.__code__.co_firstlineno
    kinks = pickle.loads(pickle.dumps(bi.minimize(loss, np.ones((2, 2))))).active_kinks
    places = sorted((int(kink.source.rpartition(":")[2]) - first, kink.entry) for kink in kinks)
    assert places == [(1, (1, 0)), (2, ()), (3, ())]


def test_equal_data_have_their_own_entries_and_a_loop_its_line():
    data = np.array([1.0, 2, 2, 9])
    kinks = bi.minimize(lambda x: np.abs(data - x[0]).sum(), [0.0]).active_kinks
    assert [kink.entry for kink in kinks] == [(1,), (2,)]

    def loop(x):
        total = 0.0
        for k in range(301):
            total += abs(x[0] - k)
        return total

    (kink,) = bi.minimize(loop, [0.0]).active_kinks
    assert kink.source == f"{__file__}:{loop.__code__.co_firstlineno + 3}"


def test_a_symbolic_kink_names_the_row_or_the_component_that_has_it():
    x = ca.MX.sym("x", 3)
    nlp = {
        "x": x,
        "f": ca.norm_1(x[:2] - [9, 0]) - 0.1 * x[2],
        "g": ca.vertcat(x[0], x[2] + ca.fabs(x[0] - 1) * 20),
    }
    solver = bi.nlpsol("s", "auto", nlp)
    solver(ubg=5)
    places = {(kink.source, kink.entry) for kink in solver.stats()["result"].active_kinks}
    assert places == {("the objective", (1,)), ("g[1]", (1,))}

    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var("ab"), pyo.Var("ab")
    m.over = pyo.Constraint("ab", rule=lambda m, k: m.t[k] >= abs(m.x[k]))
    m.cost = pyo.Objective(expr=sum(m.t.values()) + (m.x["a"] - 3) ** 2 + (m.x["b"] - 0.1) ** 2)
    assert [(k.source, k.entry) for k in bi.minimize(m).active_kinks] == [("over[b]", ("b",))]


def test_an_infeasible_chain_names_the_limits_that_hold_it():
    m = pyo.ConcreteModel()
    m.level, m.pump = pyo.Var(range(6)), pyo.Var(range(5), bounds=(0, 1))
    m.spare = pyo.Var(bounds=(0, 1))
    m.empty = pyo.Constraint(expr=m.level[0] == 0)
    m.balance = pyo.Constraint(range(5), rule=lambda m, t: m.level[t + 1] == m.level[t] + m.pump[t])
    m.full = pyo.Constraint(expr=m.level[5] >= 8)
    m.cost = pyo.Objective(expr=sum(m.pump.values()) + m.spare)
    results = pyo.SolverFactory("branchinfo").solve(m)
    message = results.solver.termination_message
    assert all(name in message for name in ("empty", "balance[", "full", "upper bound of pump["))
    assert "spare" not in message
    m.empty.deactivate(), m.level[0].fix(0)
    assert "given value of level[0]" in bi.minimize(m).message


def test_an_optis_violations_are_by_line_and_entry_with_the_worst_first():
    opti = ca.Opti()
    x = opti.variable(2, 2)
    opti.subject_to(opti.bounded(-1, ca.vec(x), 1))
    bounds = line_above()
    opti.subject_to(2 * x == ca.DM([[0, 5], [9, 0]]))
    equations = line_above()
    result = bi.minimize(opti)
    assert result.violations == [
        (f"{equations}, entry (1, 0)", approx(7)),
        (f"{equations}, entry (0, 1)", approx(3)),
    ]
    assert f"{bounds}, entry 1 and entry 2" in result.message


def test_scipys_constraints_are_named_by_number_and_entry_even_at_a_limit():
    constraints = [
        {"type": "ineq", "fun": lambda x: x[0]},
        {"type": "eq", "fun": lambda x: x - [1, 4]},
    ]
    result = bi.minimize(lambda x: x @ x, [1, 1], constraints=constraints, options={"maxiter": 0})
    assert result.violations == [("constraint 1, entry 1", 3)]
    assert bi.minimize(lambda x: x @ x, [1, 1], constraints=constraints).violations == []


def test_a_failure_names_the_jump_or_the_variable():
    def stepped(x):
        return x[0] ** 2 + np.where(x[1] > 1, x[1], 5 - x[1])

    result = bi.minimize(stepped, [1.0, 3.0])
    assert not result.success and f":{stepped.__code__.co_firstlineno + 1}" in result.message
    assert "x[1]" in bi.minimize(lambda x: abs(x[0]) - x[1], [1.0, 1.0]).message
    result = bi.minimize(lambda x: x[0] ** 2 + np.log(x[1]), [1.0, 1.0], bounds=[(0, 2)] * 2)
    assert not result.success and "x[1]" in result.message


def test_a_stall_names_the_constraint_without_multipliers():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(x[0] + x[1] ** 2)
    opti.subject_to(x[0] + x[1] <= 10)
    opti.subject_to(x[1] ** 2 <= x[0] ** 3)
    cusp = line_above()
    opti.set_initial(x, [1, 0.5])
    result = bi.minimize(opti)
    assert result.success or cusp in result.message


def test_disp_2_prints_a_line_for_each_iteration(capsys):
    result = bi.minimize(lambda x: np.abs(x - [1, 2]).sum(), [5, 5], options={"disp": 2})
    heading, *lines, verdict = capsys.readouterr().err.splitlines()
    assert heading.split() == ["iter", "stage", "value", "violation", "step", "ties"]
    assert [int(line.split()[0]) for line in lines] == list(range(result.nit + 1))
    assert lines[0].split()[1:3] == ["start", "7"] and verdict.startswith("Converged")
    assert lines[-1].split()[1::4] == [result.method, "2"]


@pytest.mark.parametrize("level", [0, 5])
def test_nlpsol_keeps_its_iterations_and_print_level_shows_them(level, capsys):
    x = ca.MX.sym("x", 2)
    nlp = {"x": x, "f": ca.norm_1(x), "g": x[0] + 2 * x[1]}
    solver = bi.nlpsol("s", "auto", nlp, {"ipopt.print_level": level})
    solver(lbg=4)
    count, rows = solver.stats()["iter_count"], solver.stats()["iterations"]
    assert {len(column) for column in rows.values()} == {count + 1}
    assert rows["inf_pr"][0] == 4 and rows["obj"][-1] == approx(2) and rows["d_norm"][1] > 0
    assert len(capsys.readouterr().err.splitlines()) == (count + 3 if level else 0)


def test_a_solver_is_not_saved_to_a_file_that_cannot_be_loaded(tmp_path):
    x = ca.MX.sym("x")
    with pytest.raises(bi.ModelError, match="Pickle"):
        bi.nlpsol("s", "auto", {"x": x, "f": ca.fabs(x)}).save(str(tmp_path / "s.casadi"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("where", ["limit", "bound"])
def test_a_conflict_names_the_parameters_in_its_limits(where):
    m = pyo.ConcreteModel()
    m.need, m.idle = (pyo.Param(initialize=v, mutable=True) for v in (4, 9))
    m.x, m.y = pyo.Var(bounds=(0, m.need if where == "bound" else 1)), pyo.Var(bounds=(0, m.idle))
    m.serve = pyo.Constraint(expr=m.x >= (m.need if where == "limit" else 5))
    m.cost = pyo.Objective(expr=m.x + m.y)
    assert bi.minimize(m).message.endswith("It depends on the given value of need.")


def test_the_constraints_of_a_loop_are_told_apart():
    opti = ca.Opti()
    x = opti.variable(3)
    opti.subject_to(opti.bounded(0, x, 1))
    for k, least in enumerate([0.5, 5, 0.5]):
        opti.subject_to(ca.fabs(x[k]) >= least)
    line = line_above()
    assert [each.name for each in bi.minimize(opti).violations] == [f"{line}, call 1"]


def tank(drain):
    opti = ca.Opti()
    level, inflow = opti.variable(4), opti.variable(3)
    opti.subject_to([level[0] == 0, opti.bounded(0, inflow, 1)])
    opti.subject_to(ca.diff(level) == inflow - drain * ca.sqrt(level[:-1]))
    line = line_above()
    opti.minimize(ca.sumsqr(level - 1))
    return opti, level, line


@pytest.mark.parametrize("drain", [0.5, 0.8])
def test_a_root_at_zero_is_named_with_its_constraint(drain):
    opti, _, line = tank(drain)
    result = bi.minimize(opti)
    assert not result.success and f"the slope of {line}, entry 0 in it is all but" in result.message


def test_a_root_with_a_bound_is_left():
    opti, level, _ = tank(0.8)
    opti.subject_to(level >= 0)
    result = bi.minimize(opti)
    assert result.success and result.fun == pytest.approx(1)


def test_a_root_of_a_negative_start_is_named():
    opti, level, _ = tank(0.8)
    opti.set_initial(level, [1, 1, -1, 1])
    with pytest.raises(bi.ModelError, match=r"sqrt\(-1\) is nan. See .*, entry 2"):
        bi.minimize(opti)


def test_a_jump_in_a_violated_constraint_is_named():
    v = ca.MX.sym("v")
    solver = bi.nlpsol("s", "auto", {"x": v, "f": v**2, "g": v + ca.sign(v)})
    solver(x0=1, lbg=0.5, ubg=0.5)
    result = solver.stats()["result"]
    assert not result.success and "held at a switch, which is in g[0]" in result.message
