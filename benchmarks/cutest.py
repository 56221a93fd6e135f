"""A sample of CUTEst, with up to 300 variables, beside CasADi's Ipopt.

"nlp" is the smooth constrained problems as they are. "l1" and "linf" minimise a norm of the
residuals of the equation systems: we get it as written, and Ipopt gets the epigraph form.

    pip install optiprofiler && python benchmarks/cutest.py [nlp|l1|linf [name ...]]
"""

import sys
import time
import zlib

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

import branchinfo as bi
import cutest_graphs

LIMIT = 4.0
#: Values that differ by more than this, relative to max(1, |f|), are different minima.
DIFFERENT = 1e-4
IPOPT = {
    "print_time": 0,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": LIMIT},
}


def names(form):
    """Every problem of this form."""
    for row in cutest_graphs.catalogue():
        equations = row["isfeasibility"] == "1"
        fits = (
            not equations and row["ptype"] in "nl"
            if form == "nlp"
            else equations and row["m_ub"] == "0"
        )
        if fits and row["dim"].isdigit() and int(row["dim"]) <= 300 and int(row["mcon"]) <= 600:
            yield row["problem_name"]


def in_sample(name):
    """Half of the problems, chosen by a hash of the name."""
    return zlib.crc32(name.encode()) % 2 == 0


def solve(problem, form, ours):
    """Whether it was solved, the value, the seconds from model to answer, and the status."""
    x, g, n = problem["x"], problem["g"], problem["x"].numel()
    data = {key: problem[key] for key in ("x0", "lbx", "ubx")}
    if form == "nlp":
        nlp, data = (
            {"x": x, "f": problem["f"], "g": g},
            data | {"lbg": problem["lbg"], "ubg": problem["ubg"]},
        )
    elif ours:
        nlp = {"x": x, "f": ca.norm_1(g) if form == "l1" else ca.norm_inf(g)}
    else:
        t = ca.SX.sym("t", g.numel() if form == "l1" else 1)
        sizes = np.abs(problem["fg"](np.clip(*data.values()))[1].full().ravel())
        nlp, free = (
            {"x": ca.vertcat(x, t), "f": ca.sum1(t), "g": ca.vertcat(g - t, -g - t)},
            np.full(t.numel(), np.inf),
        )
        data = {
            "x0": np.r_[data["x0"], sizes if form == "l1" else sizes.max()],
            "ubg": 0,
            "lbx": np.r_[data["lbx"], -free],
            "ubx": np.r_[data["ubx"], free],
        }
    start = time.perf_counter()
    solver = (
        bi.nlpsol("s", "auto", nlp, {"maxtime": LIMIT})
        if ours
        else ca.nlpsol("s", "ipopt", nlp, IPOPT)
    )
    answer = solver(**data)["x"].full().ravel()[:n]
    seconds = time.perf_counter() - start
    value, rows = (part.full().ravel() for part in problem["fg"](answer))
    excesses = [problem["lbx"] - answer, answer - problem["ubx"]]
    if form == "nlp":
        excesses += [problem["lbg"] - rows, rows - problem["ubg"]]
    value = value[0] if form == "nlp" else np.linalg.norm(rows, 1 if form == "l1" else np.inf)
    solved = (
        solver.stats()["success"] and np.isfinite(value) and np.concatenate(excesses).max() <= 1e-4
    )
    return bool(solved), value, seconds, solver.stats()["return_status"]


def race(form, chosen, times):
    """A row of the table. The seconds of the problems that both solve are added to `times`."""
    rows, lost = [], []
    for name in chosen or filter(in_sample, names(form)):
        if (problem := cutest_graphs.load(name)) is not None:
            mine, peer = solve(problem, form, True), solve(problem, form, False)
            rows.append(
                (mine[0], peer[0], mine[2] / peer[2], (mine[1] - peer[1]) / max(1, abs(peer[1])))
            )
            times += [(form, name, mine[2], peer[2])] * (mine[0] and peer[0])
            lost += [name] * (peer[0] and not mine[0])
    mine, peer, ratios, excesses = map(np.array, zip(*rows, strict=True))
    both = mine & peer
    differing = (excesses[both] < -DIFFERENT).sum(), (excesses[both] > DIFFERENT).sum()
    ratio = common.geometric_mean(ratios[both])
    return form, len(rows), mine.sum(), peer.sum(), ratio, *differing, ", ".join(lost)


def main():
    print(common.hardware(), "\n")
    header = ["form", "problems", "auto", "Ipopt", "time ratio", "lower", "higher", "only Ipopt"]
    forms = sys.argv[1:2] or ["nlp", "l1", "linf"]
    times = []
    summary = [race(form, sys.argv[2:], times) for form in forms]
    common.print_table(["form", "problem", "auto, s", "Ipopt, s"], times)
    common.print_table(header, summary)


if __name__ == "__main__":
    main()
