"""Several starts: for each front end, in workers, and under limits."""

import json
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import branchinfo as bi
import branchinfo.pyomo
from branchinfo.cli import main


def wells(x):
    """Four minima, at (+-1, +-1). The least is at (-1, -1)."""
    return np.abs(x**2 - 1).sum() + x @ [0.1, 0.2]


VALUES = [-0.3, -0.1, 0.1, 0.3]
BOX = [(-2, 2)] * 2


def values(result):
    return [each.fun for each in result.minima]


@pytest.mark.parametrize("bounds", [BOX, None])
@pytest.mark.parametrize("encoding", ["graph", "black box"])
def test_every_minimum_is_found_once(bounds, encoding):
    result = bi.minimize(wells, [2, 2], bounds=bounds, encoding=encoding, options={"starts": 60})
    assert values(result) == approx(VALUES, abs=1e-5) and result.x == approx([-1, -1], abs=1e-5)
    assert result.nit == len(result.history) > sum(each.nit for each in result.minima)


def test_the_model_is_read_once_and_only_distinct_minima_are_proven(monkeypatch):
    from branchinfo.solving import gate

    calls, proofs, examine = [], [], gate.examine
    monkeypatch.setattr(gate, "examine", lambda *a: proofs.append(1) or examine(*a))

    def counted(x):
        calls.append(1)
        return np.abs(x - 1).sum() + x @ x

    bi.minimize(counted, [3.0, 3.0])
    once = len(calls), len(proofs)
    result = bi.minimize(counted, [3.0, 3.0], options={"starts": 20})
    assert len(result.minima) == 1 and len(proofs) == 2 * once[1] and len(calls) <= 3 * once[0]


def test_a_level_valley_is_one_minimum_and_a_smooth_branch_may_have_many():
    assert (
        len(bi.minimize(lambda x: abs(x[0] + x[1]) + 1, [1, 2], options={"starts": 9}).minima) == 1
    )
    result = bi.minimize(lambda x: np.cos(x[0]), [3.0], bounds=[(1, 18)], options={"starts": 30})
    assert sorted(each.x[0] / np.pi for each in result.minima) == approx([1, 3, 5])


def test_a_seed_repeats_a_search_wherever_it_runs():
    def found(**options):
        job = lambda x: np.abs(np.sin(3 * x)).sum() + 0.1 * ((x - 0.2) ** 2).sum()  # noqa: E731
        return values(bi.minimize(job, [4, 4, 4], options={"starts": 14, **options}))

    here = found(seed=1)
    assert here == found(seed=1) != found(seed=2) and found(seed=1, workers=2) == approx(here)


def test_an_opti_runs_on_an_executor_and_each_minimum_has_its_values():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.fabs(x**2 - 1) + x / 10)
    opti.subject_to(x >= -0.9)
    with ThreadPoolExecutor(1) as executor:
        result = bi.minimize(opti, [2], options={"starts": [[-0.5], [3]], "executor": executor})
    assert [each.value(x) for each in result.minima] == approx([-0.9, 1])
    assert result.value(x) == -0.9 and len(result.minima[1].active_kinks) == 1


def test_dask_runs_them():
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        options = {"starts": [[-2, -2], [2, -2]], "executor": client.get_executor()}
        assert values(bi.minimize(wells, [2, 2], options=options)) == approx([-0.3, -0.1, 0.3])


def test_pyomo_loads_the_greatest_maximum_and_nlpsol_gives_the_least_minimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2), initialize=2)
    m.gain = pyo.Objective(expr=-abs(m.x**2 - 1) - m.x / 10, sense=pyo.maximize)
    assert values(bi.minimize(m, options={"starts": 10})) == approx([0.1, -0.1])
    assert m.x.value == approx(-1)
    m.x = 2
    pyo.assert_optimal_termination(pyo.SolverFactory("branchinfo").solve(m, options={"starts": 10}))
    assert m.x.value == approx(-1)
    x = ca.SX.sym("x")
    solver = bi.nlpsol("s", "auto", {"x": x, "f": ca.fabs(x**2 - 1) + x / 10}, {"starts": 10})
    assert float(solver(x0=2, lbx=-2, ubx=2)["x"]) == approx(-1)


def test_the_command_line_takes_starts_and_shows_their_progress(tmp_path, capsys):
    (path := tmp_path / "wells.py").write_text("def f(x): return abs(x[0] ** 2 - 1) + x[0] / 10")
    assert main(["solve", f"{path}:f", "--x0", "2", "--start", "-3", "--json"]) == 0
    out, err = capsys.readouterr()
    assert [each["fun"] for each in json.loads(out)["minima"]] == approx([-0.1, 0.1])
    assert "[2/2] 2 minima" in err


@pytest.mark.parametrize("stop", [KeyboardInterrupt, StopIteration])
def test_an_interrupt_keeps_what_was_found(stop):
    first, seen = bi.minimize(wells, [2, 2]), []

    def callback(state):
        seen.append(state)
        if len(seen) > first.nit:
            raise stop

    result = bi.minimize(wells, [2, 2], callback=callback, options={"starts": 100})
    assert result.proven and values(result) == [first.fun] and "interrupt" in result.message


@pytest.mark.parametrize("limit", [{"maxiter": 150}, {"maxeval": 900}, {"maxtime": 1.5}])
def test_a_limit_is_for_the_whole_search(limit):
    result = bi.minimize(wells, [2, 2], options={"starts": 10**9, **limit})
    assert result.proven and "ended the search" in result.message
    assert result.nit <= limit.get("maxiter", np.inf)
    assert result.nfev + result.njev <= limit.get("maxeval", np.inf)


@pytest.mark.parametrize("maxeval", range(300, 420, 7))
def test_telling_minima_apart_stays_within_the_evaluations(maxeval):
    result = bi.minimize(wells, [2, 2], options={"starts": 10**9, "maxeval": maxeval})
    assert result.proven and result.nfev + result.njev <= maxeval


def test_starts_outside_the_domain_are_passed_over_and_a_runaway_wins():
    result = bi.minimize(lambda x: x[0] - np.log(x[0]), [3.0], options={"starts": [[-1], [2]]})
    assert values(result) == approx([1]) and "not finite at 1 of" in result.message
    result = bi.minimize(
        lambda x: np.minimum(abs(x[0]), 9 - x[0]), [1.0], options={"starts": [[20]]}
    )
    assert result.status == bi.Status.UNBOUNDED and values(result) == approx([0])


def test_a_model_is_infeasible_only_if_no_start_is_feasible():
    ring = {"type": "ineq", "fun": lambda x: np.maximum(-1 - abs(x[0]), x[0] - 5)}
    given = {"constraints": ring, "bounds": [(-1, 9)], "method": "branch-sqp"}
    assert bi.minimize(lambda x: x[0] ** 2, [0.0], **given, options={"starts": [[8]]}).x == approx(
        5
    )
    result = bi.minimize(lambda x: x[0] ** 2, [0.0], **given, options={"starts": [[0.5]]})
    assert result.status == bi.Status.INFEASIBLE and result.minima == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": -1}, "whole number"),
        ({"starts": 2.5}, "whole number"),
        ({"starts": [[1, 2, 3]]}, r"starts\[0\]"),
        ({"workers": 2}, "Give starts"),
        ({"starts": 2, "workers": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        bi.minimize(wells, [2, 2], options=options)
