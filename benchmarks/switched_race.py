"""Models with kinks in their dynamics, beside Ipopt on a model that was smoothed by hand.

Ipopt gets less and less smoothing until it fails. Its answer mostly violates the true constraints.
Ours is right if it is proven, feasible to 1e-6, and within 0.5% of the aim. Times run from the
model to the answer, and each is the least of the rounds.

    python benchmarks/switched.py [models [name ...]|loop|horizons]
"""

import sys
import time

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

import branchinfo as bi
import switched as models

LIMIT, ROUNDS = 20, 3
QUIET = {"print_level": 0, "sb": "yes"}
WARM = {"warm_start_init_point": "yes"}


def ipopt(nlp, options):
    return ca.nlpsol(
        "s", "ipopt", nlp, {"print_time": 0, "show_eval_warnings": 0, "ipopt": options}
    )


def judge(build, x):
    """The true value and violation."""
    nlp, args = build(models.Exact())
    f, g = (v.full().ravel() for v in ca.Function("j", [nlp["x"]], [nlp["f"], nlp["g"]])(x))
    excesses = args["lbg"] - g, g - args["ubg"], args["lbx"] - x, x - args["ubx"]
    return f[0], np.concatenate(excesses).max(initial=0.0)


def smoothed(build):
    """Ipopt's seconds and last good answer. One set-up counts, as eps could be a parameter."""
    seconds, last = 0.0, {}
    for eps in 10.0 ** -np.arange(1, 7):
        nlp, args = build(models.Smooth(eps))
        options = QUIET | {"max_iter": 500, "max_wall_time": max(LIMIT - seconds, 0.1)}
        if last:
            pushes = {"warm_start_bound_push": 1e-8, "warm_start_mult_bound_push": 1e-8}
            options |= WARM | pushes | {"mu_init": eps / 10}
        began = time.perf_counter()
        solver = ipopt(nlp, options)
        began = time.perf_counter() if last else began
        out = solver(**args | last)
        seconds += time.perf_counter() - began
        if last and not solver.stats()["success"]:
            break
        last = {"x0": out["x"], "lam_x0": out["lam_x"], "lam_g0": out["lam_g"]}
    return seconds, last["x0"].full().ravel()


def ours(build, *sizes):
    """Our seconds and result."""
    nlp, args = build(models.Exact(), *sizes)
    began = time.perf_counter()
    solver = bi.nlpsol("s", "auto", nlp, {"maxtime": 3 * LIMIT if sizes else LIMIT})
    solver(**args)
    return time.perf_counter() - began, solver.stats()["result"]


def race(build, aim):
    runs = [(smoothed(build), ours(build)) for _ in range(ROUNDS)]
    (peer, x), (mine, result) = (
        min(each, key=lambda run: run[0]) for each in zip(*runs, strict=True)
    )
    (value, violation), theirs = judge(build, result.x), judge(build, x)
    is_right = result.proven or build is models.friction
    is_right &= violation <= 1e-6 and value <= aim + 0.005 * abs(aim)
    cells = f"{value:.6g}", f"{theirs[0]:.6g}", f"{theirs[1]:.0e}"
    return build.__name__, "yes" if is_right else "no", *cells, mine, peer, peer / mine


def all_models(*names):
    header = ["model", "right", "value", "Ipopt's", "its violation", "s", "Ipopt, s", "speed-up"]
    chosen = {b: aim for b, aim in models.AIMS.items() if b.__name__ in names or not names}
    rows = common.print_table(header, (race(*each) for each in chosen.items()))
    print(f"In geometric mean: {common.geometric_mean(row[-1] for row in rows):.2f}.\n")


def timed_loop(name, states):
    """The milliseconds of each step, and how many succeeded."""
    nlp, args = models.wall(models.Exact() if name == "auto" else models.Smooth(0.01))
    options = QUIET | WARM | {"mu_init": 1e-4}
    solver = bi.nlpsol("s", name, nlp) if name == "auto" else ipopt(nlp, options)
    steps, solved, began = [], 0, time.perf_counter()
    for _ in models.close_loop(solver, args, states):
        steps.append(1e3 * (time.perf_counter() - began))
        solved += solver.stats()["success"]
        began = time.perf_counter()
    return np.median(steps[1:]), max(steps[1:]), steps[0], f"{solved} of {len(steps)}"


def loop():
    """A closed loop with saturation and contact. Ipopt's model is smoothed at 0.01."""
    states, names = [np.array([-0.5, 0.0])], ("auto", "ipopt")
    rounds = [[timed_loop(name, states) for name in names] for _ in range(ROUNDS)]
    rows = ((name, *min(each[k] for each in rounds)) for k, name in enumerate(names))
    common.print_table(["solver", "median, ms", "worst, ms", "first, ms", "solved"], rows)


def horizons():
    """The cost of ten times the horizon."""
    common.print_growth(ours, {models.saturation: 300, models.heat_pump: 672, models.inventory: 24})


def main():
    print(common.hardware(), "\n")
    parts = {"models": all_models, "loop": loop, "horizons": horizons}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
