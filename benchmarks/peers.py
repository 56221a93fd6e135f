"""The default method beside CVXPY's nonlinear mode, Ipopt and SciPy, from model to answer.

    pip install cvxpy ".[ipopt]" && python benchmarks/peers.py -n 1000 10000

Each time includes building the model. It is the least of a few runs, after a warm-up at a small
size, in a process of its own that is stopped at the limit.
"""

import argparse
import multiprocessing
import os
import time
import warnings

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np
import scipy.optimize

import branchinfo as bi
import formulations
from branchinfo.problems.standard import NINE

#: A gap within this, relative to max(1, |optimum|), counts as solved. It is lenient to the peers.
SOLVED = 1e-4
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def ours(name, x0):
    return bi.minimize(bi.problems.get(name, x0.size).model, x0).x


def ours_from_sx(name, x0):
    return bi.minimize(bi.problems.get(name, x0.size).model.expand(), x0).x


def cvxpy(name, x0):
    import cvxpy as cp

    x = cp.Variable(x0.size, value=x0)
    problem = cp.Problem(cp.Minimize(formulations.for_cvxpy(name, x)))
    problem.solve(nlp=True, solver=cp.IPOPT, print_level=0, sb="yes")
    return x.value


def ipopt_epigraph(name, x0):
    x = ca.MX.sym("x", x0.size)
    t, f, arms, lower = formulations.epigraph(name, x)
    values = [arm.full().ravel() for arm in ca.Function("arms", [x], arms).call([x0])]
    t0 = np.max(values, axis=0) if t.numel() > 1 else np.concatenate(values).max()
    nlp = {"x": ca.vertcat(x, t), "f": f, "g": ca.vertcat(*(arm - t for arm in arms))}
    lbx = np.r_[np.full(x0.size, -np.inf), np.full(t.numel(), lower)]
    solution = ca.nlpsol("epigraph", "ipopt", nlp, QUIET)(x0=np.r_[x0, t0], lbx=lbx, ubg=0)
    return solution["x"].full().ravel()[: x0.size]


def ipopt_as_written(name, x0):
    x = ca.MX.sym("x", x0.size)
    nlp = {"x": x, "f": bi.problems.get(name, x0.size).model.call([x], True, False)[0]}
    return ca.nlpsol("written", "ipopt", nlp, QUIET)(x0=x0)["x"].full().ravel()


def scipy_lbfgsb(name, x0):
    encoder = bi.encode(bi.problems.get(name, x0.size).model)

    def oracle(x):
        point = encoder.evaluate(x)
        return point.value, encoder.gradient(point)

    return scipy.optimize.minimize(oracle, x0, jac=True, method="L-BFGS-B").x


SOLVERS = {
    "auto": ours,
    "auto, SX": ours_from_sx,
    "CVXPY": cvxpy,
    "Ipopt, epigraph": ipopt_epigraph,
    "Ipopt, as written": ipopt_as_written,
    "SciPy L-BFGS-B": scipy_lbfgsb,
}


def timed(solver, name, n, pipe):
    """Send (seconds, value) after each run, or the error's name."""
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    problem, spent = bi.problems.get(name, n), 0.0
    try:
        SOLVERS[solver]("chained_cb3_2", np.full(5, 2.0))
        for _ in range(5):
            began = time.perf_counter()
            x = SOLVERS[solver](name, problem.x0)
            seconds = time.perf_counter() - began
            pipe.send((seconds, float(problem.model(x))))
            if (spent := spent + seconds) > 1.5:
                break
    except Exception as error:
        pipe.send("refused" if "DNLP" in repr(error) else "failed")
    pipe.send(None)


def measure(solver, name, n, limit):
    """(seconds, value), or a word for why there is none."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.Process(target=timed, args=(solver, name, n, sender))
    process.start()
    runs = []
    while receiver.poll(limit) and (run := receiver.recv()) is not None:
        runs.append(run)
    process.kill()
    process.join()
    return min(
        (run for run in runs if not isinstance(run, str)),
        default=(runs or [f"over {limit:g} s"])[0],
    )


def compare(n, names, solvers, limit):
    """Print one size's table, and return the seconds of the runs that solved their problem."""
    ratios, solved = {solver: [] for solver in solvers[1:]}, {}

    def row(name):
        runs = {solver: measure(solver, name, n, limit) for solver in solvers}
        answers = {solver: run for solver, run in runs.items() if not isinstance(run, str)}
        least = bi.problems.get(name, n).optimum
        least = np.nanmin([value for _, value in answers.values()]) if least is None else least
        for solver, (seconds, value) in answers.items():
            gap = abs(value - least) / max(1, abs(least))
            runs[solver] = f"{seconds:.3g} s, {gap:.0e}" if gap <= SOLVED else f"*gap {gap:.1g}*"
            if gap <= SOLVED:
                solved[name, solver] = seconds
            if gap <= SOLVED and solver in ratios:
                ratios[solver].append(seconds / answers[solvers[0]][0])
        return [name, *runs.values()]

    def rows():
        yield from map(row, names)
        means = [f"**{common.geometric_mean(r):.1f}** ({len(r)} solved)" for r in ratios.values()]
        yield [f"**time over {solvers[0]}**", "**1**", *means]

    print(f"n = {n}: seconds and relative gap. The last row is a geometric mean.\n")
    common.print_table(["problem", *solvers], rows())
    return solved


def plot(tables, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(
        1, len(tables), figsize=(10, 4), layout="constrained", sharey=True, squeeze=False
    )
    names = list(dict.fromkeys(name for table in tables.values() for name, _ in table))
    styles = {
        "auto": ("o", "#0072B2"),
        "CVXPY": ("s", "#E69F00"),
        "Ipopt, epigraph": ("^", "#666666"),
    }
    for axes, (n, table) in zip(panels[0], tables.items(), strict=True):
        for solver, (marker, colour) in styles.items():
            seconds = [table.get((name, solver), np.nan) for name in names]
            label = "branchinfo" if solver == "auto" else solver
            axes.plot(seconds, range(len(names)), marker, color=colour, label=label)
        axes.set(xscale="log", title=f"n = {n:,}", xlabel="seconds from model to answer")
        axes.set_yticks(range(len(names)), names)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    axes.invert_yaxis()
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        title="No mark: not solved within the limit",
    )
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-n", type=int, nargs="+", default=[1000, 10000])
    parser.add_argument("--problems", nargs="+", default=[*NINE, "chained_mifflin2"])
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--maxtime", type=float, default=30)
    parser.add_argument("--plot", help="a PNG file to draw the times in")
    arguments = parser.parse_args()
    tables = {}
    print(common.hardware(), "\n")
    for n in arguments.n:
        # At n = 10,000, mxhilb's matrix alone has 1e8 entries.
        names = [name for name in arguments.problems if name != "mxhilb" or n <= 2000]
        tables[n] = compare(n, names, arguments.solvers, arguments.maxtime)
    if arguments.plot:
        plot(tables, arguments.plot)


if __name__ == "__main__":
    main()
