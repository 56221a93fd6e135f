"""`bigd` beside plain gradient sampling, and the share of its time that hook dispatch takes.

Both use the same oracle and the same QP solver, and `gs` is given the tolerance of `bigd`.
The profile samples the running frame, so that it does not slow down what it measures.
"""

import argparse
import signal
import time
from collections import Counter

import branchinfo as bi
import common
from branchinfo.problems.standard import NINE


def compare(name: str, n: int, maxtime: float) -> list:
    problem, figures = bi.problems.get(name, n), []
    for method in ("gs", "bigd"):
        began = time.perf_counter()
        result = bi.minimize(
            problem.model, problem.x0, method=method, tol=1e-4, options={"maxtime": maxtime}
        )
        seconds = time.perf_counter() - began
        ending = "" if result.success else f" ({result.status.name.lower()})"
        figures.append((f"{common.gap(problem, result.fun):.0e}{ending}", result.njev, seconds))
    gaps, gradients, seconds = zip(*figures, strict=True)
    return [name, *gaps, *gradients, *seconds, gradients[0] / gradients[1], seconds[0] / seconds[1]]


def dispatch_share(name: str, n: int) -> list:
    """The share of processor-time samples that fall in pluggy's own code."""
    problem, samples = bi.problems.get(name, n), Counter()

    def sample(_, frame) -> None:
        samples[frame.f_globals.get("__name__", "").startswith("pluggy")] += 1

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 1e-3, 1e-3)
    while samples.total() < 500:
        bi.minimize(problem.model, problem.x0, method="bigd")
    signal.setitimer(signal.ITIMER_PROF, 0)
    return [name, samples.total(), 100 * samples[True] / samples.total()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maxtime", type=float, default=30, help="seconds per solve")
    parser.add_argument("-n", type=int, default=100, help="variables in the comparison")
    parser.add_argument("--profile-n", type=int, default=200, help="variables in the profile")
    arguments = parser.parse_args()
    print(f"{common.hardware()} n = {arguments.n}, at most {arguments.maxtime:g} s per solve.\n")
    compare("maxq", 5, 1)  # Loads what a first solve loads.

    figures = ("Gap", "Gradients", "Seconds")
    header = [f"{figure}, {method}" for figure in figures for method in ("gs", "bigd")]
    rows = common.print_table(
        ["Problem", *header, "Gradient ratio", "Time ratio"],
        (compare(name, arguments.n, arguments.maxtime) for name in NINE),
    )
    gradients, seconds = (common.geometric_mean(row[column] for row in rows) for column in (-2, -1))
    print(f"Geometric means: {gradients:.0f} times fewer gradients, {seconds:.0f} times faster.\n")

    print(f"Hook dispatch in `bigd` at n = {arguments.profile_n}:\n")
    common.print_table(
        ["Problem", "Samples", "Dispatch, %"],
        (dispatch_share(name, arguments.profile_n) for name in NINE),
    )


if __name__ == "__main__":
    main()
