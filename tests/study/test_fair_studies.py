"""A method is credited with its own work, and charged for all of it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import branchinfo as bi
from branchinfo.cli import main
from branchinfo.study import Study, plots, tables
from locations import FORMAT_1


def compare(problems, methods, **settings):
    return bi.compare(problems, methods, **{"sizes": 5, "out": None, **settings})


def idle(fun, x0):
    return x0


def broken(fun, x0):
    fun(0 * x0)
    raise RuntimeError("no")


def test_a_solver_that_does_nothing_or_raises_solves_nothing():
    unknown = replace(bi.problems.get("maxq", 5), name="unknown", optimum=None)
    nearly_solved = replace(bi.problems.get("maxq", 5), name="near", x0=np.full(5, 1e-3))
    methods = [idle, bi.augment(idle), bi.augment(broken)]
    study = compare(["maxq", unknown, nearly_solved], methods)
    assert study.methods == ["idle", "idle+branch", "broken+branch"]
    assert {study.cost(run) for run in study.runs} == {math.inf}


def test_a_finish_runs_only_when_asked_for_and_the_label_says_so():
    methods = [bi.augment(idle, finish=True), "qn+finish", ("gs+branch", {"finish": True}), "auto"]
    study = compare(["maxq"], methods)
    assert study.methods == ["idle+branch+finish", "qn+finish", "gs+branch+finish", "auto"]
    assert all(study.cost(run) < math.inf for run in study.runs)
    (run,) = compare(["chained_lq"], ["bundle+branch"]).runs
    assert (run.method, run.nhess, run.ngrad) == ("bundle+branch", 0, 0)


def test_each_kind_of_call_is_counted_apart():
    def asks(fun, x0):
        encoder = bi.encode(fun)
        fun(x0), fun.value(x0), fun.value(x0 / 2)
        encoder.linearise(point := encoder.evaluate(x0 / 3))
        encoder.branch_gradient(point.code, x0)
        return x0 / 3

    own, auto = compare(["maxq"], [asks, "auto"]).runs
    assert (own.nfev, own.ngrad, own.njac, own.nhess, own.njev) == (4, 2, 1, 0, 3)
    assert auto.nhess > 0
    assert auto.njev == auto.ngrad + auto.njac + auto.nhess


def test_work_that_goes_round_the_oracle_is_pointed_out():
    (run,) = compare(["maxq"], [lambda fun, x0: 0 * x0]).runs
    assert "never called fun" in run.message


def test_no_run_exceeds_its_budget():
    def endless(fun, x0):
        while True:
            fun(x0 := 0.999 * x0)

    study = compare(["chained_lq"], ["gs", "bigd", "qn", "auto", endless], maxeval=15)
    assert {run.nfev + run.njev <= 15 for run in study.runs} == {True}
    assert {run.status for run in study.runs} == {"iteration_limit"}
    result = bi.minimize(lambda x: np.abs(x).sum(), [1, 2], method="gs", options={"maxeval": 20})
    assert result.nfev + result.njev == 20
    assert "maxeval" in result.message


@pytest.fixture(scope="module")
def seeded(tmp_path_factory):
    out, methods = (
        tmp_path_factory.mktemp("seeded"),
        {"g_s & 50%": "gs", "qn": ("qn", {"maxiter": 12})},
    )
    return compare(["maxq"], methods, seeds=[0, 1, 2], accuracy=[1e-1, 1e-8], out=out), out


def test_the_same_runs_are_scored_at_several_accuracies(seeded):
    study, out = seeded
    solved = [[row[2] for row in tables.summary(each).rows] for each in study.by_accuracy()]
    assert solved == [["3", "3"], ["3", "0"]]
    assert all(
        f"Summary at {text}" in (out / "report.html").read_text() for text in ("0.1", "1e-08")
    )


def test_the_spread_over_seeds(seeded):
    study = seeded[0].at(1e-8)
    costs = sorted(study.costs("evaluations")["g_s & 50%"].values())
    sampled, stopped = tables.spread(study).rows
    assert sampled[4:8] == ["3/3", *(str(costs[i]) for i in (1, 0, 2))]
    assert stopped[4:6] == ["0/3", "-"]


def test_latex_tables_escape_names(seeded):
    seeded[0].write_latex(path := seeded[1] / "tables.tex")
    text = path.read_text()
    assert r"g\_s \& 50\% & 3 & 3" in text
    assert text.count(r"\begin{longtable}") == text.count(r"\end{longtable}") == 7


def test_given_starts_are_used_labelled_and_told_apart(tmp_path):
    def values(starts):
        study = compare(["maxq"], [idle], sizes=2, starts=starts, out=tmp_path, report=False)
        return {run.start: run.fun for run in study.runs}

    assert values([3, 0]) == {"given 1": 9}
    assert values(["published", [2, 0], np.array([0, 4])]) == {
        "published": 1,
        "given 1": 4,
        "given 2": 16,
    }
    assert values({"far": lambda problem, seed: 10 * problem.x0}) == {"far": 100}
    with pytest.raises(bi.ModelError, match=r"'maxq'.*'given 1' has size 3"):
        values([1, 2, 3])


def test_bounds_and_constraints_belong_to_the_problem():
    row = LinearConstraint([[1, 1]], 3)
    corner = bi.problems.Problem(
        "corner",
        lambda x: abs(x[0]) + 2 * abs(x[1]),
        [2, 5],
        4,
        bounds=[(0, 2)] * 2,
        constraints=row,
    )
    study = compare([corner, "mad1"], ["auto", "bundle+branch"])
    assert all(abs(run.gap) < 1e-4 and run.is_feasible for run in study.runs)


def test_a_set_runs_each_problem_once_in_each_size_that_it_has():
    study = compare(["dc", "dc1"], [idle], sizes=[6, 8])
    assert len(study.runs) == 7 + 2 * 3


def test_the_command_line_takes_sets_budgets_starts_and_constraints(tmp_path, capsys):
    (start := tmp_path / "start.txt").write_text("1 2 3")
    common = ["compare", "--methods", "qn", "--no-report", "--out", str(tmp_path), "-n", "3"]
    main(
        [
            *common,
            "--problems",
            "test29",
            "--maxeval",
            "9",
            "--accuracy",
            "1e-2,1e-3",
            "--starts",
            str(start),
        ]
    )
    assert "Summary at 0.001" in capsys.readouterr().out
    assert len(Study.load(tmp_path).runs) == 10
    main(["solve", "mad1", "--quiet"])
    assert "-0.38965" in capsys.readouterr().out


def test_a_study_of_the_first_release_is_scored_and_printed(tmp_path):
    study = Study.load(FORMAT_1)
    study.write_latex(tmp_path / "old.tex")
    assert {run.ngrad for run in study.runs} == {None}
    assert all(method in str(study) for method in study.methods)


def test_forty_methods_have_forty_styles():
    assert len({tuple(plots._style(position).values()) for position in range(40)}) == 40
    assert len({plots._style(position)["color"] for position in range(10)}) == 10


@pytest.mark.parametrize("method", ["gs+branch", "bundle+branch", "qn+branch"])
def test_the_count_of_visited_branches_never_falls(method):
    problem = bi.problems.get("wong2_constrained")
    options = {"maxiter": 400}
    result = bi.minimize(
        problem.model, problem.x0, constraints=problem.constraints, method=method, options=options
    )
    counts = [row.branches_seen for row in result.history]
    assert counts == sorted(counts)
