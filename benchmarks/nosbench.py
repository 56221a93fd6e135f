"""Complementarity problems of NOSBENCH, beside Scholtes' relaxation.

NOSBENCH is by Nurkanović, Pozharskiy and Diehl (2024), at github.com/nosnoc/nosbench. Give the
folder of your own copy's JSON files. The manual's figures are for those that `nosbench.txt` names.

We get 0 <= G _|_ H >= 0 as a user writes it: as min(G, H) == 0, and as G, H >= 0 with G * H <= 0.
The peer is the best method of that paper: Ipopt with G * H <= sigma, for sigma = 1, 0.1, and so on.
It passes at a product of 1e-7, as is usual. We must have min(G, H) within 1e-6, which is stricter.

    python benchmarks/nosbench.py FOLDER
"""

import json
import sys
import time
from functools import partial
from pathlib import Path

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

import branchinfo as bi

LIMIT = 20
IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0}
IPOPT |= {"mu_strategy": "adaptive", "mu_oracle": "quality-function", "max_wall_time": LIMIT}


class Problem:
    """One of the collection's files, which hold serialised CasADi functions."""

    def __init__(self, path):
        data = json.loads(path.read_text())
        self.x = ca.SX.sym("x", len(data["w0"]))
        self.f, self.g, self.G, self.H = (
            ca.Function.deserialize(data[f"{key}_fun"])(self.x, data["p0"])
            for key in ("augmented_objective", "g", "G", "H")
        )
        self.x0, self.lbx, self.ubx, self.lbg, self.ubg = (
            np.atleast_1d(np.array(data[key], float)) for key in ("w0", "lbw", "ubw", "lbg", "ubg")
        )

    def written(self, *groups):
        """The NLP and its limits, with a group of further constraints as (rows, lower, upper)."""
        rows, lower, upper = zip((self.g, self.lbg, self.ubg), *groups, strict=True)
        lbg, ubg = (
            np.concatenate([np.broadcast_to(v, g.numel()) for v, g in zip(side, rows, strict=True)])
            for side in (lower, upper)
        )
        limits = {"lbx": self.lbx, "ubx": self.ubx, "lbg": lbg, "ubg": ubg}
        return {"x": self.x, "f": self.f, "g": ca.vcat(rows)}, limits

    def as_products(self):
        return self.written((self.G, 0, np.inf), (self.H, 0, np.inf), (self.G * self.H, -np.inf, 0))

    def as_min(self):
        return self.written((ca.fmin(self.G, self.H), 0, 0))

    def errors(self, x):
        """The violation of all but complementarity, the largest product and the largest minimum."""
        values = ca.Function("judge", [self.x], [self.g, self.G, self.H])(x)
        g, G, H = (each.full().ravel() for each in values)
        violation = np.r_[0, self.lbg - g, g - self.ubg, self.lbx - x, x - self.ubx, -G, -H].max()
        return violation, abs(G * H).max(), abs(np.minimum(G, H)).max()


def ours(spelling, problem):
    nlp, limits = spelling(problem)
    solver = bi.nlpsol("s", "auto", nlp, {"maxtime": LIMIT})
    out = solver(x0=problem.x0, **limits)
    violation, _, least = problem.errors(out["x"].full().ravel())
    return solver.stats()["success"] and max(violation, least) <= 1e-6, float(out["f"])


def scholtes(problem):
    (nlp, limits), x, end = problem.as_products(), problem.x0, time.perf_counter() + LIMIT
    solver = ca.nlpsol("s", "ipopt", nlp, {"print_time": 0, "ipopt": IPOPT})
    for sigma in 10.0 ** -np.arange(12):
        limits["ubg"][-problem.G.numel() :] = sigma
        out = solver(x0=x, **limits)
        violation, product, _ = problem.errors(x := out["x"].full().ravel())
        is_solved = solver.stats()["success"] and violation <= 1e-6 and product <= 1e-7
        if is_solved or time.perf_counter() > end:
            break
    return is_solved and time.perf_counter() <= end, float(out["f"])


SOLVERS = {
    "Scholtes": scholtes,
    "min": partial(ours, Problem.as_min),
    "products": partial(ours, Problem.as_products),
}


def race(path):
    """A row with each solver's value and seconds, which are NaN where it fails."""
    problem, cells = Problem(path), []
    for solver in SOLVERS.values():
        began = time.perf_counter()
        is_solved, value = solver(problem)
        cells += [value, time.perf_counter() - began] if is_solved else [np.nan, np.nan]
    return path.stem, problem.x0.size, *cells


def main(folder):
    if not (paths := sorted(Path(folder).glob("*.json"))):
        sys.exit(f"There is no JSON file in {folder}.")
    print(common.hardware(), "\n")
    header = ["problem", "n", *(cell for name in SOLVERS for cell in (name, "s"))]
    seconds = np.array([row[3::2] for row in common.print_table(header, map(race, paths))])
    for name, own in zip(SOLVERS, seconds.T, strict=True):
        ratios = seconds[:, 0] / own
        speed = common.geometric_mean(ratios[np.isfinite(ratios)])
        print(f"{name}: {np.isfinite(own).sum()} of {len(paths)}, {speed:.2f} times as fast.")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
