"""The default method on large sparse and dense models: time and peak memory.

    python benchmarks/scaling.py

Each solve has a process of its own. The time includes building the model.
"""

import time
from concurrent.futures import ProcessPoolExecutor

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import numpy as np

import branchinfo as bi

CHAINED = [name for name in bi.problems.sets["standard"] if name.startswith(("chained", "brown"))]


def l1_regression(rows):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, 50))
    data = design @ rng.normal(size=50) + rng.standard_t(2, rows)
    return bi.problems.Problem("l1", lambda x: np.abs(design @ x - data).sum(), np.zeros(50))


def solve(name, n):
    """Seconds, the process's peak memory in MB, and the result in brief."""
    began = time.perf_counter()
    problem = l1_regression(n) if name == "l1 regression" else bi.problems.get(name, n)
    result = bi.minimize(problem.model, problem.x0)
    seconds = time.perf_counter() - began
    megabytes = common.peak_megabytes()
    least = problem.optimum
    gap = "" if least is None else f", gap {abs(result.fun - least) / max(1, abs(least)):.0e}"
    return seconds, megabytes, f"{result.status.name.lower()} in {result.nit} iterations{gap}"


def apart(name, n):
    with ProcessPoolExecutor(1) as process:
        return process.submit(solve, name, n).result()


def chained(name):
    (seconds, memory, _), (more_seconds, more_memory, ending) = (
        apart(name, 10_000),
        apart(name, 100_000),
    )
    return name, seconds, more_seconds, more_seconds / seconds, memory, more_memory, ending


def main():
    print(common.hardware(), "\n")
    header = ["problem", "s, n = 10,000", "s, n = 100,000", "ratio", "MB, 10,000", "MB, 100,000"]
    common.print_table([*header, "at 100,000"], map(chained, CHAINED))
    others = {
        "chained_lq, n = 1,000,000": ("chained_lq", 1_000_000),
        "mxhilb, n = 1000": ("mxhilb", 1000),
        "l1 regression, 10,000 x 50": ("l1 regression", 10_000),
    }
    common.print_table(
        ["problem", "s", "MB", "result"], ([label, *apart(*at)] for label, at in others.items())
    )


if __name__ == "__main__":
    main()
