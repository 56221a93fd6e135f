"""Models and calls as people write them."""

import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.optimize
from pyomo import mpec
from pytest import approx
from scipy import stats
from scipy.spatial.distance import cdist

import branchinfo as bi
import branchinfo.pyomo
from models import reaches

DATA = np.array([0, 1, 4.0])
TABLE = pd.DataFrame({"a": [1.0, 2, 3], "y": [1.0, 3, 3]})


def tax(x):
    total = 0
    for income in x:
        if income < 1:
            total += 2 * (1 - income)
        elif income < 3:
            total += income - 1
        else:
            total += 2 + 5 * (income - 3)
    return total


def gains_over_losses(w):
    r = np.array([1.0, -2]) + w[0] * np.array([2.0, 1])
    return r[r > 0].sum() / r[r < 0].sum()


@pytest.mark.parametrize(
    ("function", "x0", "bounds", "value"),
    [
        (tax, np.linspace(-5, 9, 200), None, 0),
        (lambda x: (x[0] + 2) ** 2 if x[0] < 0 else 4 + x[0], [3], None, 0),
        (gains_over_losses, [0.5], [(0, 1)], -3),
        (lambda x: np.sort(np.abs(x[0] - 2 * np.arange(3)))[-2:].mean(), [9], None, 2),
        (lambda x: np.percentile(np.abs(x[0] - DATA), 100), [9], None, 2),
        (lambda x: np.median(np.abs(x[0] - DATA)), [0.2], None, 0.5),
        (lambda x: sum(sorted(abs(x[0] - d) for d in DATA)[:2]), [-0.5], None, 1),
        (lambda w: (TABLE[["a"]].dot(w) - TABLE.y).abs().mean(), [0], None, 1 / 3),
        (lambda w: (TABLE.a * w[0] - TABLE.y).abs().sum(), [0], None, 1),
        (lambda b: -stats.laplace.logpdf(DATA, loc=b[0]).sum(), [3], None, 4 + 3 * math.log(2)),
        (lambda x: cdist([x], [[0, 0], [4, 0], [1, 0]]).sum(), [3, 2], None, 4),
        (lambda x: abs(math.log(x[0], 2) - 1), [1], None, 0),
        (
            lambda x: np.linalg.eigvalsh(np.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]))[-1],
            [1, 2],
            None,
            1,
        ),
        (lambda x: np.linalg.norm(np.diag(np.r_[1, x]), "nuc"), [1], None, 1),
    ],
)
def test_python_as_written(function, x0, bounds, value):
    reaches(bi.minimize(function, x0, bounds=bounds), value)


@pytest.mark.parametrize("method", ["auto", "bundle", "qn+branch"])
def test_a_black_box_with_its_own_gradient(method):
    def compiled(x):  # It takes real numbers only, as a simulator or a PyTorch model does.
        r = np.frombuffer(x.tobytes()) - [1, 2]
        return np.abs(r).sum(), np.sign(r)

    result = bi.minimize(compiled, [5, -3], jac=True, method=method)
    assert result.success and result.fun < 1e-5 and not result.proven


def test_the_default_method_through_scipy():
    reaches(scipy.optimize.minimize(lambda x: abs(x[0] - 1), [0.0], method=bi.augment("auto")), 0)


def test_nlpsol_is_called_as_casadis_is():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    solver = bi.nlpsol("s", "auto", {"x": x, "p": p, "f": ca.fabs(x - p)})
    assert solver.name_in()[:2] == ["x0", "p"]
    assert float(solver(0, 2, -9, 9, [], [], 0, [])[0]) == approx(2)
    assert float(pickle.loads(pickle.dumps(solver))(p=4)["x"]) == approx(4)
    assert float(ca.Function("controller", [p], [2 * solver(p=p)["x"]])(3)) == approx(6)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var()
    return m


def test_pyomos_own_piecewise(m):
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 3, 5], f_rule=[1, -1, 2, 3], pw_constr_type="EQ")
    m.cost = pyo.Objective(expr=m.y)
    reaches(bi.minimize(m), -1)


def test_pyomos_complementarity(m):
    m.either = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y + 1) ** 2)
    reaches(bi.minimize(m), 1)


def test_pyomos_two_solver_interfaces(m):
    from pyomo.contrib.solver.common.factory import SolverFactory

    m.cost = pyo.Objective(expr=abs(m.x - 2) + abs(m.y))
    assert SolverFactory("branchinfo").solve(m).incumbent_objective == approx(0, abs=1e-6)
    results = pyo.SolverFactory("branchinfo", solver_io="python").solve(m, load_solutions=False)
    assert pyo.check_optimal_termination(pickle.loads(pickle.dumps(results)))


@pytest.mark.filterwarnings("ignore")
def test_a_do_mpc_controller():
    import do_mpc

    plant = do_mpc.model.Model("continuous")
    c, T, heat = (
        plant.set_variable("_x", "c"),
        plant.set_variable("_x", "T"),
        plant.set_variable("_u", "q"),
    )
    rate = ca.if_else(T < 350, 0.2 + 0.002 * (T - 350), 0.2 + 0.02 * (T - 350))
    plant.set_rhs("c", 0.3 * (1 - c) - rate * c)
    plant.set_rhs("T", 0.3 * (330 - T) + 20 * rate * c + heat)
    plant.setup()
    mpc = do_mpc.controller.MPC(plant)
    mpc.set_param(n_horizon=20, t_step=0.5)
    mpc.set_objective(mterm=(c - 0.6) ** 2, lterm=(c - 0.6) ** 2)
    mpc.set_rterm(q=1e-4)
    mpc.bounds["lower", "_u", "q"], mpc.bounds["upper", "_u", "q"] = 0, 15
    mpc.setup()
    mpc.x0 = start = np.array([0.9, 335])
    mpc.set_initial_guess()
    mpc.S = bi.nlpsol("S", "auto", mpc.nlp)
    mpc.make_step(start)
    reaches(mpc.S.stats()["result"], 0.23611426)
    assert mpc.S.stats()["iter_count"] < 60
    simulator = do_mpc.simulator.Simulator(plant)
    simulator.set_param(t_step=0.5)
    simulator.setup()
    simulator.x0 = state = start
    for _ in range(10):
        state = simulator.make_step(mpc.make_step(state))
        assert mpc.S.stats()["proven"] and mpc.S.stats()["iter_count"] < 10
    assert state[0, 0] == approx(0.6, abs=0.03)
