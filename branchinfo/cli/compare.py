"""`branchinfo compare`: a study, or the paper's, from the command line."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from branchinfo.base.errors import import_extra
from branchinfo.cli import models, solve
from branchinfo.cli.vectors import read_vector
from branchinfo.problems import Problem, members
from branchinfo.solving.methods import augment
from branchinfo.study import compare, paper, tables
from branchinfo.study.entrants import FINISH, subsets_of
from branchinfo.study.folder import write_results
from branchinfo.study.starts import NAMED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add(
        "--problems",
        type=_words,
        help="problems or sets, model.py:name or model.casadi, with commas",
    )
    add("--methods", type=_words, help="names from `branchinfo list`, or solver.py:name[+branch]")
    add("--ablate", type=_words, metavar="HOSTS", help="each with every subset of its ingredients")
    add("-n", dest="sizes", type=_numbers, help="the numbers of variables (default: 50)")
    add(
        "--starts",
        type=_words,
        help="published, random, or files as for solve --x0 (default: published)",
    )
    add("--seeds", type=_numbers, help="a run is made with each, such as 0,1,2 (default: 0)")
    add("--maxtime", type=float, metavar="SECONDS", help="the limit of each run (default: 60)")
    add("--maxeval", type=int, help="the most values plus derivative calls of each run")
    add(
        "--option",
        action="append",
        default=[],
        metavar="[METHOD:]NAME=VALUE",
        help="an option for every method, or for one",
    )
    add(
        "--accuracy",
        type=_accuracies,
        help="the relative gaps that count as solved (default: 1e-4)",
    )
    add("--preset", choices=paper.PRESETS, help="the paper's study; other arguments override it")
    add("--out", type=Path, default="study", metavar="FOLDER", help="(default: study)")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, help="local processes (default: half of the processors)")
    where("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--no-report", action="store_true", help="do not write report.html")
    add("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> int:
    """Run the study and print its tables. It ends with status 0 however its runs ended."""
    request, out = _request(arguments), arguments.out.expanduser()
    with ExitStack() as stack:
        if arguments.scheduler:
            dask = import_extra("distributed", "dask")
            client = stack.enter_context(dask.Client(arguments.scheduler, timeout=10))
            request["executor"] = client.get_executor(pure=False)
        try:
            study = compare(**request, out=out, report=False, disp=not arguments.quiet)
        except KeyboardInterrupt:
            print(f"Finished runs are kept in {out}. The same command resumes.", file=sys.stderr)
            raise
    beside = paper.beside_the_paper(study) if arguments.preset else []
    shown = [tables.failures(study), *(beside or tables.every(study))]
    shown = [table for table in shown if table.rows]
    (out / "tables.md").write_text("\n".join(table.markdown() for table in shown), "utf-8")
    study.write_latex(out / "tables.tex")
    if not arguments.no_report:
        write_results(study, out, report=True, tables=beside)
    if not arguments.quiet:
        print(f"The results are in {out}.\n", file=sys.stderr)
    text, encoding = "\n".join(table.text() for table in shown), sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), end="")
    return 0


def _request(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `compare`: the preset's, and over them the user's."""
    names = (
        "problems",
        "methods",
        "sizes",
        "starts",
        "seeds",
        "maxtime",
        "maxeval",
        "accuracy",
        "workers",
    )
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.ablate:
        given["methods"] = [*subsets_of(arguments.ablate), *given.get("methods", ())]
    request = paper.PRESETS.get(arguments.preset, {}) | given
    if "problems" not in request or "methods" not in request:
        raise ValueError("Give --problems and --methods, or a --preset.")
    options: dict[str, dict[str, Any]] = {spec: {} for spec in ("", *request["methods"])}
    for target, value in map(solve.parse_option, arguments.option):
        spec, _, name = target.rpartition(":")
        if spec not in options:
            raise ValueError(f"--option {target} is for {spec}, which is not among the methods.")
        options[spec][name] = value
    request["options"] = options.pop("")
    request["methods"] = {spec: (_method(spec), own) for spec, own in options.items()}
    request["problems"] = list(_problems(request["problems"], request.pop("sizes", [None])))
    if arguments.starts:
        request["starts"] = {word: _start(word) for word in arguments.starts}
    return request


def _start(word: str) -> Any:
    return read_vector(word) if word not in NAMED and Path(word).expanduser().is_file() else word


def _method(spec: str) -> Any:
    if ":" not in spec:
        return spec
    stem = spec.removesuffix(FINISH)
    solver = models.look_up(stem.removesuffix("+branch").removesuffix("+smoothing"))
    if not spec.endswith(("+branch", "+smoothing", FINISH)):
        return solver
    return augment(solver, finish=stem != spec, smoothing=stem.endswith("+smoothing"))


def _problems(specs: list[str], sizes: list[int | None]) -> Iterator[Problem]:
    """Each problem in each size; a model whose size is fixed comes once."""
    for spec in dict.fromkeys(name for entry in specs for name in members(entry)):
        loaded = (models.load(spec, n) for n in sizes)
        yield from {np.size(problem.x0): problem for problem in loaded}.values()


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _numbers(text: str) -> list[int]:
    words = _words(text)
    if not words or not all(word.isdecimal() for word in words):
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 25,50, not {text!r}")
    return [int(word) for word in words]


def _accuracies(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 1e-3,1e-6, not {text!r}"
        ) from None
