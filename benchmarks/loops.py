"""Predictive control in a closed loop: the model as written, beside hand-made epigraph forms.

    python benchmarks/loops.py

Every solver sees the same 30 states, and starts from its own last answer and multipliers. The
solvers take turns at whole loops, and each figure is the least of the rounds.
"""

import time
from typing import NamedTuple

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

import branchinfo as bi
from plants import PLANTS, transcribe

STEPS, ROUNDS = 30, 5
SOLVERS = ("ipopt", "auto", "fatrop")


class Loop(NamedTuple):
    #: Of each solve; the first includes building the solver.
    seconds: list
    values: list
    successes: list


def solver_of(name, nlp, limits):
    if name == "auto":
        return bi.nlpsol("s", name, nlp, {"maxtime": 20})
    options = {"print_level": 0, "mu_init": 1e-4}
    if name == "ipopt":
        options |= {"sb": "yes", "warm_start_init_point": "yes"}
        return ca.nlpsol("s", name, nlp, {"print_time": 0, name: options})
    equality = [bool(v) for v in limits["ubg"].full().ravel() == 0]
    structure = {"structure_detection": "auto", "equality": equality}
    return ca.nlpsol("s", name, nlp, {"print_time": 0, name: options} | structure)


def close_loop(plant, name, states):
    """The first solver to run drives the plant, and fills in the `states`."""
    rng, size, loop = np.random.default_rng(0), len(plant.start), Loop([], [], [])
    nlp, limits = transcribe(plant, epigraph=name != "auto")
    began = time.perf_counter()
    solver, warm = solver_of(name, nlp, limits), {}
    for k in range(STEPS):
        out = solver(p=states[k], **warm, **limits)
        loop.seconds.append(time.perf_counter() - began)
        loop.values.append(float(out["f"]))
        loop.successes.append(solver.stats()["success"])
        warm = {"x0": out["x"], "lam_x0": out["lam_x"], "lam_g0": out["lam_g"]}
        if len(states) == k + 1:
            state = plant.advance(states[k], out["x"][size : size + plant.inputs])
            states.append(state + ca.DM(0.002 * rng.normal(size=size)))
        began = time.perf_counter()
    return loop


def race(label):
    """A row for each solver."""
    plant = PLANTS[label]
    states, loops = [ca.DM(plant.start)], {name: [] for name in SOLVERS}
    for turn in range(ROUNDS):
        for name in SOLVERS[: None if turn < 2 else 2]:  # Fatrop's failures are slow.
            loops[name].append(close_loop(plant, name, states))
    for name, rounds in loops.items():
        milliseconds = 1e3 * np.array([loop.seconds for loop in rounds])
        first, later, values = milliseconds[:, 0], milliseconds[:, 1:], np.array(rounds[0].values)
        excess = np.max((values - loops["ipopt"][0].values) / np.maximum(1, np.abs(values)))
        times = first.min(), np.median(later, axis=1).min(), later.max(axis=1).min()
        yield label, name, *times, f"{sum(rounds[0].successes)} of {STEPS}", f"{excess:.0e}"


def main():
    print(common.hardware(), "\n")
    header = ["plant", "solver", "first, ms", "median, ms", "worst, ms", "solved", "excess"]
    rows = common.print_table(header, (row for label in PLANTS for row in race(label)))
    ipopt, auto = ([row for row in rows if row[1] == name] for name in SOLVERS[:2])
    first, median = (
        common.geometric_mean(a[k] / b[k] for a, b in zip(auto, ipopt, strict=True)) for k in (2, 3)
    )
    print(f"In geometric mean, the first answer takes {first:.2f} times Ipopt's time,")
    print(f"and the median re-solve is {1 / median:.2f} times as fast.")


if __name__ == "__main__":
    main()
