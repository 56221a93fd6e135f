"""QP solvers on sequences of subproblems recorded from real solves.

Each cell is the milliseconds per subproblem and, in brackets, the median excess of the objective
over the best that any solver found, relative to that. SciPy's `nnls` cannot take the linear term of
a bundle method.
"""

import argparse
import time
from unittest import mock

import daqp
import numpy as np
import piqp
from scipy.optimize import nnls

import branchinfo as bi
import common
from branchinfo.subproblems.simplex import SimplexQP

#: The method, the problem, and the iterations per variable before the recorded ones.
SEQUENCES = [
    ("bigd", "chained_lq", 8),
    ("bigd", "maxq", 5),
    ("bigd", "mxhilb", 1),
    ("gs", "chained_lq", 0),
    ("bundle", "chained_lq", 1),
    ("bundle", "maxq", 1),
    ("trust-bundle", "chained_lq", 1),
]


def record(method: str, name: str, n: int, skip: int, count: int) -> list:
    """The last subproblems of a solve that is cut short."""
    programs, solve = [], SimplexQP.solve

    def recording(self, gradients, costs=None):
        programs.append((gradients.copy(), None if costs is None else costs.copy()))
        del programs[:-count]
        return solve(self, gradients, costs)

    problem = bi.problems.get(name, n)
    options = {"maxiter": skip * n + count, "finish": False}
    with mock.patch.object(SimplexQP, "solve", recording):
        bi.minimize(problem.model, problem.x0, method=method, options=options)
    return programs


def own(warm: bool):
    kept = SimplexQP()
    return lambda gradients, costs: (kept if warm else SimplexQP()).solve(gradients, costs).weights


def with_nnls(gradients, costs):
    if costs is not None:
        return None
    matrix = np.vstack([np.ones(len(gradients)), gradients.T])
    return nnls(matrix, np.eye(len(matrix))[0], maxiter=100 * len(gradients))[0]


def with_piqp(gradients, costs):
    count, solver = len(gradients), piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    hessian = np.asfortranarray(gradients @ gradients.T)
    costs = np.zeros(count) if costs is None else costs
    solver.setup(hessian, costs, np.ones((1, count), order="F"), np.ones(1), x_l=np.zeros(count))
    solver.solve()
    return np.maximum(solver.result.x, 0)


def with_daqp(warm: bool):
    """The primal program in the step and a level; its multipliers are the weights."""
    previous: dict[bytes, float] = {}

    def solve(gradients, costs):
        count, n = gradients.shape
        keys = [row.tobytes() for row in gradients] if warm else []
        start = {"dual_start": np.array([previous.get(key, 0.0) for key in keys])} if warm else {}
        if (
            costs is None
        ):  # A level with a square keeps the Hessian regular, and scales the weights.
            hessian, linear, limits = np.eye(n + 1), np.zeros(n + 1), np.full(count, -1.0)
        else:
            hessian, linear, limits = np.diag([1.0] * n + [0.0]), np.eye(n + 1)[n], costs
            start["eps_prox"] = 1e-6
        rows = np.hstack([gradients, np.full((count, 1), -1.0)])
        info = daqp.solve(hessian, linear, rows, limits, primal_tol=1e-12, **start)[3]
        previous.clear()
        previous.update(zip(keys, info["lam"], strict=False))
        return np.maximum(info["lam"], 0)

    return solve


def objective(gradients, costs, weights) -> float:
    if weights is None or not weights.sum() > 0:
        return np.inf
    weights = weights / weights.sum()
    return np.sum((weights @ gradients) ** 2) / 2 + (0 if costs is None else weights @ costs)


def solvers() -> dict:
    found = {"SimplexQP, warm": own(True), "SimplexQP, cold": own(False)}
    found |= {"DAQP, warm": with_daqp(True), "DAQP, cold": with_daqp(False)}
    return found | {"nnls": with_nnls, "PIQP": with_piqp}


def measure(programs: list) -> list[str]:
    """A warm solver gets every program, and a cold one every tenth."""
    times, values, sample = [], [], programs[1::10]
    for name, solve in solvers().items():
        stride = 1 if name.endswith("warm") else 10
        solve(*programs[0])
        began = time.perf_counter()
        answers = [solve(*program) for program in programs[1::stride]]
        times.append(1e3 * (time.perf_counter() - began) / len(answers))
        answers = answers[:: 10 // stride]
        values.append([objective(*p, a) for p, a in zip(sample, answers, strict=True)])
    best = np.min(values, axis=0)
    excess = np.median((values - best) / np.maximum(best, 1e-20), axis=1)
    return [
        f"{ms:.2f} ({error:.0e})" if np.isfinite(error) else "no answer"
        for ms, error in zip(times, excess, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=200, help="variables")
    parser.add_argument("--count", type=int, default=200, help="subproblems per sequence")
    arguments = parser.parse_args()
    print(f"{common.hardware()} n = {arguments.n}.\n")

    def row(method: str, name: str, skip: int) -> list:
        count = arguments.count // 4 if method == "gs" else arguments.count
        programs = record(method, name, arguments.n, skip, count)
        size = round(np.mean([len(gradients) for gradients, _ in programs]))
        return [method, name, size, *measure(programs)]

    header = ["Method", "Problem", "Gradients", *solvers()]
    common.print_table(header, (row(*sequence) for sequence in SEQUENCES))


if __name__ == "__main__":
    main()
