"""A study's stored format, scores, tables, plots and command line."""

import csv
import json
import math
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import branchinfo as bi
from branchinfo.cli import main
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.study import Record, Study, journal, paper, plots, tables
from branchinfo.study.meter import Meter
from locations import FORMAT_1

#: Written by version 0.1.0. Never edit it: every later version must read it.


def record(method, seed=0, cost=None, **fields):
    """A run that reaches the optimum at `cost`, or never."""
    values, spent = ([1.0], [1]) if cost is None else ([1.0, 1e-5, 0.0], [1, cost, 10 * cost])
    progress = {"fun": values, "seconds": spent, "nfev": spent, "njev": spent}
    known = {"status": "stalled", "fun": values[-1], "maxcv": 0.0, "optimum": 0.0, "seconds": 99.0}
    return Record("p", 3, "published", seed, method, **known | {"progress": progress} | fields)


def test_format_1_stays_readable():
    study = Study.load(FORMAT_1)
    assert [(run.method, run.status) for run in study.runs] == [
        ("bigd", "converged"),
        ("broken", "failed"),
        ("gs", "converged"),
    ]
    stored = {line["method"]: line for line in map(json.loads, FORMAT_1.read_text().splitlines())}
    for run in study.runs:
        assert {name: getattr(run, name, 1) for name in stored[run.method]} == stored[run.method]
    assert [study.cost(run) < math.inf for run in study.runs] == [True, False, True]


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\n\n").encode(),
        lambda text: text.strip().encode(),
        lambda text: text.replace('"n":3', '"n":3.0').encode(),
        lambda text: (text + text[:4]).encode(),
        lambda text: (text + text[:200]).encode() + bytes(30),
        lambda text: text.replace('"n":', '"added_later":[],"n":').encode(),
    ],
)
def test_a_resaved_or_torn_file_is_read_and_appended_to(tmp_path, resave):
    path = tmp_path / "runs.jsonl"
    path.write_bytes(resave(FORMAT_1.read_text()))
    assert journal.reopen(path) == journal.read(FORMAT_1)
    journal.append(path, record("new"))
    assert journal.read(path) == [*journal.read(FORMAT_1), record("new")]


def test_damage_is_named_and_nothing_foreign_is_touched(tmp_path):
    path, text = tmp_path / "runs.jsonl", FORMAT_1.read_text()
    path.write_text(text.replace('"n":3', '"n":"three"', 1))
    with pytest.warns(UserWarning, match="line 1 .*n cannot be 'three'"):
        assert len(journal.read(path)) == 2
    for content, cause in [
        (text.replace('"format":1', '"format":2'), "format 2"),
        ("a,b", "no run"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=cause):
            journal.reopen(path)
        assert path.read_text() == content


@pytest.fixture
def scored():
    costs = {"a": [2, 8, None], "b": [4, 1, 5]}
    return Study(tuple(record(m, i, cost) for m in costs for i, cost in enumerate(costs[m])))


def test_scores_use_the_cost_of_first_reaching_the_accuracy(scored):
    assert tables.summary(scored).rows == [
        ["a", "3", "2", "0", "0", "2", "1", "1", "1"],
        ["b", "3", "3", "0", "0", "2", "0.5", "0.5", "0.5"],
    ]
    assert replace(scored, accuracy=1e-8).cost(scored.runs[0]) == 20
    assert scored.cost(record("a", cost=2, maxcv=0.1)) == math.inf
    assert scored.cost(record("a", cost=2, status="failed")) == math.inf


def test_an_unknown_optimum_is_the_best_feasible_value_in_the_problems_sense():
    ends = [(1.0, 0.0), (2.0, 0.0), (9.0, 1.0)]
    runs = [record("a", fun=f, maxcv=v, optimum=None, maximise=True) for f, v in ends]
    assert Study(tuple(runs)).reference(runs[0]) == 2


def test_profiles_step_where_the_definitions_say(scored):
    a, b = plots.performance_profile(scored, "njev").axes[0].lines
    assert (list(a.get_xdata()[1:-1]), list(b.get_xdata()[1:-1])) == ([1, 8], [1, 1, 2])
    assert (a.get_ydata()[-1], b.get_ydata()[-1]) == pytest.approx((200 / 3, 100))
    a, _ = plots.data_profile(scored).axes[0].lines
    assert list(a.get_xdata()[1:-1]) == [2 * 2 / 4, 2 * 8 / 4]


def test_thinning_keeps_the_cost_of_each_accuracy():
    meter = Meter(Program.of(describe(lambda x: np.abs(x).sum(), [1.0])))
    values = np.geomspace(3, 1e-9, 5000)
    for value in values:
        meter.encoder.evaluate(np.array([value]))
    progress = meter.progress(0.0)
    assert len(progress["fun"]) < 250
    for accuracy in (1e-2, 1e-4, 1e-7):
        first = np.argmax(np.array(progress["fun"]) <= accuracy)
        assert progress["nfev"][first] == np.argmax(values <= accuracy) + 1


def test_a_single_result_has_the_same_plots():
    problem = bi.problems.get("maxq", 4)
    result = bi.minimize(problem.model, problem.x0, method="bigd")
    assert plots.gap(result, 0.0).axes[0].lines[0].get_ydata()[-1] == result.history[-1].fun
    effective, visited = (axes.lines[0].get_ydata() for axes in plots.branches(result).axes)
    assert list(effective) == [row.bundle_size for row in result.history]
    assert visited[-1] == 4
    assert sum(
        bar.get_width() for bar in plots.time_split(result).axes[0].patches
    ) == pytest.approx(100)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text.append(data.strip())


def test_names_stay_text_everywhere(tmp_path):
    names = ["<script>alert(1)</script>", r"_$\frac$ 日本", '=1+1,"a|b"']
    stored = Study.load(FORMAT_1).runs
    runs = (
        replace(run, method=name, problem=names[0]) for run, name in zip(stored, names, strict=True)
    )
    study = Study(tuple(runs))
    study.write_report(tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text("utf-8")
    page = Page(source)
    assert page.tags.count("svg") == 8
    assert "script" not in page.tags
    assert not re.search(r'(href|src)="(?!#)', source), "the page fetches nothing"
    for name in names:
        assert page.text.count(name) >= 7, "in two tables and five legends"
        assert name in str(study)
    study.write_csv(tmp_path / "results.csv")
    with open(tmp_path / "results.csv", encoding="utf-8") as file:
        assert [row["method"] for row in csv.DictReader(file)] == [*names[:2], f"'{names[2]}"]
    assert r'| =1+1,"a\|b" |' in tables.runs(study).markdown()


def test_without_matplotlib_only_the_report_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(UserWarning, match=r'pip install "\.\[plot\]"'):
        bi.compare("maxq", "bigd", sizes=2, out=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["results.csv", "runs.jsonl"]


def test_the_published_figures_cover_the_whole_preset():
    preset = paper.PRESETS["paper"]
    runs = [
        Record(problem, n, start, 0, method, "converged", True, 0.0, 0.0, 0.0, seconds=1.0)
        for problem in preset["problems"]
        for n in preset["sizes"]
        for start in preset["starts"]
        for method in preset["methods"]
    ]
    published, random, times, summary = paper.beside_the_paper(Study(tuple(runs)))
    assert [len(table.rows) for table in (published, random, times)] == [216, 216, 162]
    assert published.rows[0][5::2] == ["1.33", "307", "2.7e-09"]
    assert times.rows[0][4::2] == ["3.6e-03", "2.0e-05", "3.4e-03"]
    assert sum(row[2] == "bigd" and row[5] == "limit" for row in published.rows + random.rows) == 5
    assert summary.rows[0][:3] == ["bigd", "108", "108"]


def test_the_paper_summary_counts_local_minima_and_needs_success():
    base = Record("chained_crescent_2", 25, "published", 0, "bigd", optimum=0.0, local_minima=[2.0])
    ends = [(1e-4, True), (2.0001, True), (1e-3, True), (0.0, False)]
    runs = tuple(replace(base, fun=fun, success=ok, seconds=0.12) for fun, ok in ends)
    assert paper.beside_the_paper(Study(runs))[-1].rows == [
        ["bigd", "4", "2", "1", "4", "2", "0.5"]
    ]


def test_the_command_runs_a_preset_with_overrides(tmp_path, capsys):
    command = (
        f"compare --preset paper --problems maxq --methods bigd -n 25 --no-report --out {tmp_path}"
    )
    assert main(command.split()) == 0
    out, err = capsys.readouterr()
    assert re.search(r"maxq +25 +bigd +converged +\S+ +1\.33 ", out)
    assert re.search(r"Summary beside the paper\n.*\n.*\nbigd +2 +2 ", out)
    assert "[2/2]" in err
    assert "| 1.33 |" in (tmp_path / "tables.md").read_text()
    assert main(command.split()) == 0
    assert capsys.readouterr() == (
        out,
        f"Resuming: 2 of 2 runs are done.\nThe results are in {tmp_path}.\n\n",
    )


def test_the_command_takes_a_users_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("mine.py").write_text(
        "import numpy as np\n"
        "def model(x): return np.abs(x - 1).sum()\n"
        "def lazy(fun, x0): return x0\n"
    )
    command = (
        "compare --problems mine.py:model -n 2,3 --methods mine.py:lazy,mine.py:lazy+finish,gs "
        "--option gs:maxiter=1 --quiet"
    )
    assert main(command.split()) == 0
    assert capsys.readouterr().err == ""
    with open("study/results.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["stalled", "converged", "iteration_limit"] * 2
    assert [float(row["fun"]) for row in rows[::3]] == [2, 3]
    assert Path("study/report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--methods gs", "--problems"),
        ("--problems maxq --methods gz", "Unknown method 'gz'"),
        ("--problems maxq --methods gs --option qn:tol=1", "not among the methods"),
    ],
)
def test_the_command_names_bad_input(tmp_path, capsys, arguments, cause):
    assert main(["compare", *arguments.split(), "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err
