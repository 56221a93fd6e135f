"""The cost of a sensitivity to 50 parameters, beside that of one solve.

    python benchmarks/sensitivities.py

*First* is for a new model, so that both build what they need. *Again* is for other parameters, with
a cold start. Each time is the least of three. The error is against differences of whole solves.
"""

from time import perf_counter

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

import branchinfo as bi

PARAMETERS = 50


def lasso(rng, p):
    x = ca.MX.sym("x", 100)
    residuals = rng.normal(size=(PARAMETERS, 100)) @ x - p
    return {"x": x, "f": ca.sumsqr(residuals) + 5 * ca.norm_1(x)}, {}


def robust_fit(rng, p):
    x = ca.MX.sym("x", 8)
    return {"x": x, "f": ca.norm_1(ca.tanh(rng.normal(size=(PARAMETERS, 8)) @ x) - p / 4)}, {}


def pendulum(rng, p):
    """It follows a reference of 50 steps, with a dead band and a cost of effort."""
    angle, speed, torque = (ca.MX.sym("x", PARAMETERS + extra) for extra in (1, 1, 0))
    g = ca.vertcat(
        angle[0],
        speed[0],
        ca.diff(angle) - 0.1 * speed[:-1],
        ca.diff(speed) - 0.1 * (torque - ca.sin(angle[:-1])),
    )
    missed = ca.fmax(ca.fabs(angle[1:] - ca.cumsum(p) / 8) - 0.1, 0)
    f = ca.sum1(missed) + 0.1 * ca.norm_1(torque) + 0.05 * ca.sumsqr(torque)
    return {"x": ca.vertcat(angle, speed, torque), "f": f, "g": g}, {"lbg": 0, "ubg": 0}


def timed(solver, p, limits, began):
    solver(p=p, **limits)
    solved = perf_counter()
    found = solver.stats()["result"].sensitivity()
    return [1e3 * (solved - began), 1e3 * (perf_counter() - solved)], found


def row(build):
    times = []
    for _ in range(3):
        rng, symbol = np.random.default_rng(0), ca.MX.sym("p", PARAMETERS)
        nlp, limits = build(rng, symbol)
        began = perf_counter()
        solver = bi.nlpsol("s", "auto", nlp | {"p": symbol}, {"calc_lam_p": False})
        first, _ = timed(solver, rng.normal(size=PARAMETERS), limits, began)
        again, found = timed(solver, p := rng.normal(size=PARAMETERS), limits, perf_counter())
        times.append(first + again)
    answer = solver.stats()["result"]
    warm = {"x0": answer.x, "lam_x0": answer.lam_x, "lam_g0": answer.lam_g, **limits}
    move = 1e-3 * rng.normal(size=PARAMETERS)
    above, below = (solver(p=p + side * move, **warm)["x"] for side in (1, -1))
    differences = (above - below).full().ravel() / 2
    error = np.abs(found.x @ move - differences).max() / np.abs(differences).max()
    return build.__name__, answer.x.size, *np.min(times, axis=0), found.is_differentiable, error


if __name__ == "__main__":
    print(f"{common.hardware()}\n")
    costs = [f"{when}: {what}, ms" for when in ("first", "again") for what in ("solve", "dx/dp")]
    header = ["model", "n", *costs, "differentiable", "relative error"]
    common.print_table(header, map(row, (lasso, robust_fit, pendulum)))
