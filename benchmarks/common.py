"""What the benchmarks share. Import it first: it limits BLAS to one thread before NumPy loads."""

import os
import platform
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"


def hardware() -> str:
    """One line that names the processor and the versions that matter."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor() or platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "casadi"))
    return (
        f"{processor}, {os.cpu_count()} cores, one BLAS thread; "
        f"Python {platform.python_version()}, {packages}."
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[Sequence[object]]:
    """Print a Markdown table, each row as soon as it is known, and return the rows."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    printed = []
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
        printed.append(row)
    print()
    return printed


def print_growth(solve: Callable, sizes: Mapping[Callable, int]) -> None:
    """Print the cost of ten times each size. `solve(build, size)` gives seconds and a result."""
    rows = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for build, size in sizes.items():
            small, large = (pool.submit(_measured, solve, build, size, k).result() for k in (1, 10))
            ratios = large[0] / small[0], large[1] / small[1]
            rows.append((build.__name__, large[2], *large[:2], *ratios))
    print_table(["model", "proven", "s", "MB", "times the time", "times the memory"], rows)


def _measured(
    solve: Callable, build: Callable, size: int, factor: int
) -> tuple[float, float, bool]:
    """Return the faster of two solves' seconds, and the process's peak memory after the first."""
    solve(build, size // 10)
    seconds, result = solve(build, factor * size)
    peak = peak_megabytes()
    return min(seconds, solve(build, factor * size)[0]), peak, result.proven


def peak_megabytes() -> int:
    """The peak memory of this process, on Linux. `getrusage` would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return round(int(status.partition("VmHWM:")[2].split()[0]) / 1024)


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean of positive numbers; NaN if there are none."""
    numbers = list(values)
    return statistics.geometric_mean(numbers) if numbers else float("nan")


def gap(problem, value: float) -> float:
    """How far a value is from the problem's optimum, or from a known local minimum if nearer."""
    return min(abs(value - least) for least in (problem.optimum, *problem.local_minima))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)
