"""Each host, plain and augmented, with no finishing stage.

Gradients and seconds are counted up to the same gap: the larger of the two final gaps, or 1e-6
if both are smaller. The QP size is the mean number of gradients per iteration up to there.
"""

import argparse
import statistics
from typing import NamedTuple

import branchinfo as bi
import common
from branchinfo.problems.standard import NINE

HOSTS = ("gs", "bundle", "trust-bundle", "qn")
LEAST_GAP = 1e-6


class Effort(NamedTuple):
    gradients: int
    values: int
    qp_size: float
    seconds: float


def effort(problem, result, gap: float) -> Effort:
    """The work that a solve had done when its iterate first came within a gap."""
    history = result.history
    gaps = [abs(row.fun - result.fun) + common.gap(problem, result.fun) for row in history]
    last = next((i for i, own in enumerate(gaps) if own <= gap), len(history) - 1)
    size = statistics.fmean(row.bundle_size for row in history[: last + 1])
    return Effort(history[last].njev, history[last].nfev, size, history[last].seconds)


def compare(host: str, name: str, n: int, maxtime: float) -> list:
    problem = bi.problems.get(name, n)
    options = {"maxtime": maxtime, "finish": False}
    results = [
        bi.minimize(problem.model, problem.x0, method=method, options=options)
        for method in (host, f"{host}+branch")
    ]
    gaps = [common.gap(problem, result.fun) for result in results]
    plain, branch = (effort(problem, result, max(*gaps, LEAST_GAP)) for result in results)
    ends = [
        f"{gap:.0e}" + ("" if result.success else f" ({result.status.name.lower()})")
        for gap, result in zip(gaps, results, strict=True)
    ]
    pairs = [figure for pair in zip(plain, branch, strict=True) for figure in pair]
    ratios = [plain.gradients / branch.gradients, plain.seconds / branch.seconds]
    return [host, name, n, *ends, *pairs, *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maxtime", type=float, default=10, help="seconds per solve")
    parser.add_argument("--hosts", nargs="+", default=HOSTS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[50, 200])
    arguments = parser.parse_args()
    print(f"{common.hardware()} At most {arguments.maxtime:g} s per solve.\n")
    compare("qn", "maxq", 5, 1)  # Loads what a first solve loads.

    keys, ratios = ["Host", "Problem", "n"], ["Gradient ratio", "Time ratio"]
    figures = ("Final gap", "Gradients", "Values", "QP size", "Seconds")
    header = [*keys, *(label for figure in figures for label in (figure, "+branch")), *ratios]
    cases = [(host, n) for host in arguments.hosts for n in arguments.sizes]
    rows = common.print_table(
        header,
        (compare(host, name, n, arguments.maxtime) for host, n in cases for name in NINE),
    )

    def means(host: str, *sizes: int) -> list:
        own = [row for row in rows if row[0] == host and row[2] in sizes]
        return [common.geometric_mean(row[column] for row in own) for column in (-2, -1)]

    print("Plain over augmented, geometric means:\n")
    common.print_table(
        ["Host", "n", *ratios],
        [[host, n, *means(host, n)] for host, n in cases]
        + [[host, "all", *means(host, *arguments.sizes)] for host in arguments.hosts],
    )
    print("Where branch information does not help:\n")
    common.print_table([*keys, *ratios], [row[:3] + row[-2:] for row in rows if min(row[-2:]) <= 1])


if __name__ == "__main__":
    main()
