"""Models as their authors wrote them, each beside the tool that they would use instead.

    pip install cvxpy do-mpc && python benchmarks/any_model.py

Each time is from model to answer, the least of a few turns.
"""

import time
import warnings

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.optimize
from scipy import special

import branchinfo as bi

with warnings.catch_warnings(action="ignore"):  # about its optional parts
    import do_mpc

TURNS, STEPS = 3, 30


def race(label, runs, value):
    """Rows for solvers that each return an x. The gap is relative to the least value."""
    seconds, answers = {name: [] for name in runs}, {}
    for _ in range(TURNS):
        for name, run in runs.items():
            began = time.perf_counter()
            answers[name] = run()
            seconds[name].append(time.perf_counter() - began)
    values = {name: value(x) for name, x in answers.items()}
    least = min(values.values())
    return [
        (label, name, min(seconds[name]), f"{(values[name] - least) / abs(least):.0e}")
        for name in runs
    ]


def ours(*model, proven=False, **limits):
    result = bi.minimize(*model, **limits)
    assert result.proven if proven else result.success, result.message
    return result.x


def cvar(scenarios=3000, assets=100):
    rng, worst = np.random.default_rng(0), scenarios // 20
    returns = rng.normal(0.001, 0.02, (scenarios, assets)) + rng.normal(0, 0.01, (scenarios, 1))
    limits = {"bounds": [(0, 1)] * assets}
    limits["constraints"] = {"type": "eq", "fun": lambda w: w.sum() - 1}

    def risk(w):
        return np.sort(-returns @ w)[-worst:].mean()

    def by_cvxpy():
        w = cp.Variable(assets)
        objective = cp.Minimize(cp.sum_largest(-returns @ w, worst) / worst)
        cp.Problem(objective, [w >= 0, w <= 1, cp.sum(w) == 1]).solve("CLARABEL", max_threads=1)
        return w.value

    start = np.full(assets, 1 / assets)
    runs = {"auto": lambda: ours(risk, start, proven=True, **limits), "CVXPY": by_cvxpy}
    return race("CVaR by `np.sort`, 3000 by 100", runs, risk)


def robust_fits(observations=1000, n=5):
    rng, start = np.random.default_rng(0), np.zeros(n)
    A = rng.normal(size=(observations, n))
    b = A @ np.arange(n) + rng.standard_t(2, observations)

    def huber(w):
        total = 0.0
        for row, observed in zip(A, b, strict=True):
            r = row @ w - observed
            if abs(r) <= 1:
                total += r**2 / 2
            else:
                total += abs(r) - 0.5
        return total

    def quantile(w):
        total = 0.0
        for row, observed in zip(A, b, strict=True):
            r = observed - row @ w
            if r > 0:
                total += 0.9 * r
            else:
                total -= 0.1 * r
        return total

    vectorised = {
        huber: lambda w: special.huber(1, A @ w - b).sum(),
        quantile: lambda w: np.maximum(0.9 * (b - A @ w), 0.1 * (A @ w - b)).sum(),
    }
    for loop, whole in vectorised.items():
        runs = {"auto": lambda f=loop: ours(f, start)}
        runs["auto, vectorised"] = lambda f=whole: ours(f, start, proven=True)
        for method in ("SLSQP", "Nelder-Mead"):
            runs[method] = lambda f=loop, m=method: scipy.optimize.minimize(f, start, method=m).x
        yield from race(f"{loop.__name__} fit by `if`, 1000 by 5", runs, whole)


def reactor(target):
    """A do-mpc controller, and its plant. The reaction has two regimes."""
    model = do_mpc.model.Model("continuous")
    c, T = model.set_variable("_x", "c"), model.set_variable("_x", "T")
    heat = model.set_variable("_u", "q")
    rate = ca.if_else(T < 350, 0.2 + 0.002 * (T - 350), 0.2 + 0.02 * (T - 350))
    model.set_rhs("c", 0.3 * (1 - c) - rate * c)
    model.set_rhs("T", 0.3 * (330 - T) + 20 * rate * c + heat)
    model.setup()
    mpc, plant = do_mpc.controller.MPC(model), do_mpc.simulator.Simulator(model)
    mpc.set_param(n_horizon=20, t_step=0.5)
    mpc.set_objective(mterm=(c - target) ** 2, lterm=(c - target) ** 2)
    mpc.set_rterm(q=1e-4)
    mpc.bounds["lower", "_u", "q"], mpc.bounds["upper", "_u", "q"] = 0, 15
    plant.set_param(t_step=0.5)
    for part in (mpc, plant):
        part.setup()
        part.x0 = np.array([0.9, 335.0])
    mpc.set_initial_guess()
    return mpc, plant


def closed_loop(target, name):
    """The seconds of each step, of which the first builds the solver, and the successes."""
    (mpc, plant), state, seconds, solved = reactor(target), np.array([0.9, 335.0]), [], 0
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    began = time.perf_counter()
    mpc.S = (bi if name == "auto" else ca).nlpsol("S", name, mpc.nlp, quiet)
    for _ in range(STEPS):
        heat = mpc.make_step(state)
        seconds.append(time.perf_counter() - began)
        solved += mpc.S.stats()["success"]
        state, began = plant.make_step(heat), time.perf_counter()
    return seconds, solved


def controllers():
    for target in (0.5, 0.6):
        turns = [[closed_loop(target, name) for name in ("auto", "ipopt")] for _ in range(TURNS)]
        for name, loops in zip(("auto", "Ipopt"), zip(*turns, strict=True), strict=True):
            first, whole = (min(part(loop[0]) for loop in loops) for part in (lambda s: s[0], sum))
            yield target, name, first, whole, f"{loops[0][1]} of {STEPS}"


def main():
    warnings.simplefilter("ignore")
    print(common.hardware(), "\n")
    common.print_table(["model", "solver", "s", "gap"], [*cvar(), *robust_fits()])
    common.print_table(["target", "solver", "first step, s", "loop, s", "solved"], controllers())


if __name__ == "__main__":
    main()
