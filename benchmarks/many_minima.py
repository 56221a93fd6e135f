"""Several starts beside SciPy's global methods, on models with many minima, for the same time.

    python benchmarks/many_minima.py [--seconds 2] [--seeds 3] [--workers]

All three get the same function and the same bounds, and we get a start too. A peer that ends early
is begun again with a new seed, and is credited with the least value that it has evaluated. We are
as low if we are within 1e-6 max(1, |f|) of the better peer. `--workers` times one worker and two.
"""

import argparse
import itertools
import math
from contextlib import suppress
from functools import partial
from time import perf_counter

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np
import scipy.optimize
import scipy.stats
from scipy.spatial.distance import pdist

import branchinfo as bi
import calibration as jobs

AS_LOW = 1e-6


def of_the_library(name, radius):
    problem = bi.problems.get(name)
    return problem.model, problem.x0, [(-radius, radius)] * len(problem.x0)


def of_a_job(job, radius):
    return job.objective, job.x0, job.bounds or [(-radius, radius)] * len(job.x0)


def capped_waves():
    """Two sine waves, fitted to data with outliers by a capped absolute error."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 6, 80))
    y = np.sin(2.3 * t + 1) + 0.6 * np.sin(5.1 * t) + 0.05 * rng.normal(size=80)
    y[::9] += 3

    def loss(p):
        waves = p[0] * np.sin(p[1] * t + p[2]) + p[3] * np.sin(p[4] * t + p[5])
        return np.minimum(np.abs(waves - y), 1.0).sum()

    return loss, [1, 1, 0, 1, 8, 0], [(0, 2), (0, 10), (-4, 4)] * 2


def sensors():
    """Ten sensors and three anchors, placed by the ranges of near pairs in the 1-norm."""
    rng = np.random.default_rng(1)
    anchors, truth = np.array([[0, 0], [1, 0], [0.5, 1]]), rng.uniform(size=(10, 2))
    ranges = pdist(np.vstack([anchors, truth]))
    near = ranges < 0.55
    ranges = ranges[near] + 0.01 * rng.normal(size=near.sum())

    def loss(x):
        return np.abs(pdist(np.vstack([anchors, x.reshape(-1, 2)]))[near] - ranges).sum()

    return loss, rng.uniform(size=20), [(0, 1)] * 20


def packing():
    """Twelve points in a square, as far apart as can be."""
    start = np.random.default_rng(2).uniform(size=24)
    return lambda x: -pdist(x.reshape(-1, 2)).min(), start, [(0, 1)] * 24


def ripples():
    """A separable bowl with ripples and kinks, which suits annealing one variable at a time."""

    def loss(x):
        return ((x - 1.3) ** 2 + 10 * np.abs(np.sin(np.pi * (x - 1.3)))).sum()

    return loss, np.full(10, -3.0), [(-5, 5)] * 10


MODELS = {
    "bard": lambda: of_the_library("bard", 5),
    "bp_filter": lambda: of_the_library("bp_filter", 15),
    "dc10": lambda: of_the_library("dc10", 10),
    "k_medians": lambda: of_a_job(jobs.k_medians(), 10),
    "max_affine": lambda: of_a_job(jobs.max_affine(300, 3, 5), 5),
    "trimmed_squares": lambda: of_a_job(jobs.trimmed_squares(200, 5), 10),
    "capped_waves": capped_waves,
    "sensors": sensors,
    "packing": packing,
    "ripples": ripples,
}


def value_of(encoder, x):
    return encoder.evaluate(x).value


def least_by(peer, function, bounds, seconds, seed):
    least, deadline = math.inf, perf_counter() + seconds

    def watched(x):
        nonlocal least
        if perf_counter() > deadline:
            raise TimeoutError
        value = float(function(x))
        value = value if math.isfinite(value) else 1e300
        least = min(least, value)
        return value

    with suppress(TimeoutError), np.errstate(all="ignore"):
        for restart in itertools.count():
            peer(watched, bounds, rng=np.random.default_rng([seed, restart]))
    return least


def row(name, seconds, seed):
    function, x0, bounds = MODELS[name]()
    options = {"starts": 10**6, "maxtime": seconds, "seed": seed}
    result = bi.minimize(function, x0, bounds=bounds, options=options)
    if isinstance(function, ca.Function):
        function = partial(value_of, bi.encode(function))
    peers = [
        least_by(peer, function, bounds, seconds, seed)
        for peer in (scipy.optimize.differential_evolution, scipy.optimize.dual_annealing)
    ]
    is_as_low = result.fun <= min(peers) + AS_LOW * max(1, abs(min(peers)))
    values = [f"{value:.7g}" for value in (result.fun, *peers)]
    return name, len(x0), seed, *values, is_as_low, len(result.minima), result.proven


def print_workers():
    job, seconds = jobs.relu_network(2000), {}
    for workers in (1, 2):
        began = perf_counter()
        result = bi.minimize(job.objective, job.x0, options={"starts": 15, "workers": workers})
        seconds[workers] = perf_counter() - began
        print(f"{workers} worker(s): {seconds[workers]:.1f} s for 16 runs, f = {result.fun:.9g}")
    print(f"Two are {seconds[1] / seconds[2]:.2f} times faster.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=2, help="for each solver and model")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--workers", action="store_true")
    arguments = parser.parse_args()
    print(f"{common.hardware()}\n")
    if arguments.workers:
        print_workers()
        return
    header = ["model", "n", "seed", "auto", "differential_evolution", "dual_annealing"]
    cases = itertools.product(arguments.models, range(arguments.seeds))
    rows = common.print_table(
        [*header, "as low", "minima", "proven"],
        (row(name, arguments.seconds, seed) for name, seed in cases),
    )
    print(f"As low as the better peer in {sum(each[6] for each in rows)} of {len(rows)} runs.")


if __name__ == "__main__":
    main()
