"""What the benchmarks share. Import it first: it limits BLAS to one thread before NumPy loads."""

import os
import platform
import statistics
from collections.abc import Iterable, Sequence
from importlib.metadata import version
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
