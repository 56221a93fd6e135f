"""Live progress, on standard error or on another stream."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, TextIO

from rich import progress
from rich.console import Console
from rich.live import Live
from rich.text import Text

from branchinfo.result import Result


@contextmanager
def live_progress(method: str, stream: TextIO | None = None) -> Iterator[Callable[[Result], None]]:
    """A listener that keeps one line up to date, or logs a line a second where it cannot."""
    console = Console(file=stream, stderr=True, highlight=False, soft_wrap=True)
    period = 0.1 if console.is_terminal else 1.0
    began = perf_counter()
    due = began

    def show(state: Result) -> None:
        nonlocal due
        now = perf_counter()
        if now < due:
            return
        due = now + period
        line = Text(
            f"{method}  iteration {state.nit}  f = {state.fun:.10g}  "
            f"stationarity {state.stationarity:.1e}  {now - began:.1f} s"
        )
        if console.is_terminal:
            live.update(line, refresh=True)
        else:
            console.print(line)

    with Live(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as live:
        yield show


@contextmanager
def bar(total: int, done: int = 0, stream: TextIO | None = None) -> Iterator[Callable[[str], None]]:
    """A function that counts one more run: a bar on a terminal, and a line anywhere else."""
    plain: dict[str, Any] = {"highlight": False, "markup": False, "emoji": False, "soft_wrap": True}
    console = Console(file=stream, stderr=True, **plain)
    display = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=2,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = display.add_task("", total=total, completed=done)

    def show(line: str) -> None:
        nonlocal done
        done += 1
        display.update(task, completed=done, description=line)
        if not console.is_terminal:
            console.print(f"[{done}/{total}] {line}")

    with display:
        yield show
