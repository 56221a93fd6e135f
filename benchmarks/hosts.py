"""Each host, and each textbook class of the examples, plain and with branch information.

    python benchmarks/hosts.py [--sets small large] [-n 50] [--rows]

No finish runs. A run has solved its problem within 1e-5 max(1, |f*|) of the best known value f*.
The gains are plain over augmented in the cost of getting there, in geometric mean over the problems
that both solved. Evaluations are values plus derivative calls, of which a Jacobian is one.
"""

import argparse
import math
import runpy
from dataclasses import replace
from pathlib import Path

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import branchinfo as bi

ACCURACY = 1e-5
HOSTS = ("gs", "bundle", "trust-bundle", "qn")
TEXTBOOK = {
    "textbook sampling": ("subclass_solver.py", "GradientSampling"),
    "textbook bundle": ("subclass_bundle.py", "ProximalBundle"),
    "textbook BFGS": ("subclass_bfgs.py", "BFGS"),
}


def pair(name):
    """The plain method and the augmented one."""
    if name in HOSTS:
        return {"plain": name, "augmented": f"{name}+branch"}
    file, plain = TEXTBOOK[name]
    classes = runpy.run_path(str(Path(__file__).parents[1] / "examples" / file))
    return {
        label: lambda fun, x0, solver=classes[own]: solver(fun).minimise(x0)
        for label, own in (("plain", plain), ("augmented", "Augmented"))
    }


def problems(name, n):
    """A set's problems. Where no value is known, the default method's stands in."""
    for problem in (bi.problems.get(member, n) for member in bi.problems.sets[name]):
        known = problem.optimum is not None
        yield (
            problem
            if known
            else replace(problem, optimum=bi.minimize(problem.model, problem.x0).fun)
        )


def compare(method, name, arguments):
    """The summary's row, and one for each problem."""
    listed = list(problems(name, arguments.n))
    study = bi.compare(
        listed, pair(method), maxtime=arguments.maxtime, accuracy=ACCURACY, workers=1, out=None
    )
    evaluations, seconds = study.costs("evaluations"), study.costs("seconds")
    rows = [
        [
            method,
            each.problem,
            *(cost[label][each] for cost in (evaluations, seconds) for label in cost),
        ]
        for each in evaluations["plain"]
    ]
    shared = [row for row in rows if max(row[2:]) < math.inf]
    gains = [common.geometric_mean(row[i] / row[i + 1] for row in shared) for i in (2, 4)]
    solved = [sum(row[i] < math.inf for row in rows) for i in (2, 3)]
    lost = [row[1] for row in rows if row[2] < row[3]]
    return [method, f"{name} ({len(rows)})", *gains, *solved, ", ".join(lost)], rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=["small", "large"], choices=bi.problems.sets)
    parser.add_argument("-n", type=int, default=50, help="for problems that come in any size")
    parser.add_argument("--methods", nargs="+", default=[*HOSTS, *TEXTBOOK])
    parser.add_argument("--maxtime", type=float, default=3, help="seconds per solve")
    parser.add_argument("--rows", action="store_true", help="print every problem too")
    arguments = parser.parse_args()
    print(f"{common.hardware()} At most {arguments.maxtime:g} s per solve.\n")
    details = []

    def summaries():
        for method in arguments.methods:
            for name in arguments.sets:
                summary, rows = compare(method, name, arguments)
                details.extend(rows)
                yield summary

    header = ["method", "set", "gain in evaluations", "gain in time", "solved, plain"]
    common.print_table([*header, "augmented", "plain needs fewer evaluations on"], summaries())
    if arguments.rows:
        costs = [
            f"{cost}, {kind}"
            for cost in ("evaluations", "seconds")
            for kind in ("plain", "augmented")
        ]
        common.print_table(["method", "problem", *costs], details)


if __name__ == "__main__":
    main()
