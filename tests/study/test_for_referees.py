"""Ablations, costs, labels and files that a paper needs, and the studies of earlier releases."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import branchinfo as bi
from branchinfo.cli import main
from branchinfo.study import Study, plots, tables

DATA = Path(__file__).parents[1] / "data"
VALLEY = bi.problems.Problem(
    "valley", lambda x: abs(x[0] - 1) + 10 * abs(np.diff(x)).sum(), np.zeros(3)
)


def bfgs(fun, x0):
    return minimize(fun, x0, jac=True, method="BFGS")


@pytest.fixture(scope="module")
def study():
    return bi.compare(
        ["maxq", VALLEY], ["qn", "qn+branch", bfgs], sizes=5, accuracy=[1e-2, 1e-5], out=None
    )


def test_an_ablation_pairs_every_subset_with_its_plain_host():
    study = bi.ablate("shor", ["gs", "bundle"], maxeval=20_000, out=None)
    assert len(study.methods) == 16 + 4
    rows = tables.ablation(study).rows
    assert rows[0] == ["gs", "", "", "", "", "1", "1", "1", "1", "1"]
    assert rows[-1][:7] == ["bundle", "x", "", "x", "", "1", "1"]
    (everything,) = study.select(method="gs+representatives+search+arms+adaptive").runs
    (usual,) = bi.compare("shor", "gs+branch", out=None).runs
    assert (everything.nfev, everything.njev) == (usual.nfev, usual.njev)
    assert float(rows[15][7]) > 3


def test_an_ablation_from_the_command_line(tmp_path, capsys):
    main(
        [
            "compare",
            "--problems",
            "cb2",
            "--ablate",
            "bundle",
            "--no-report",
            "--out",
            str(tmp_path),
        ]
    )
    assert "Ablation" in capsys.readouterr().out
    with pytest.raises(ValueError, match="none of the ingredients"):
        bi.ablate("cb2", "barrier", out=None)


def test_select_takes_several_values(study):
    assert len(study.select(method=["qn", "bfgs"]).runs) == 4
    assert len(study.select(method=("qn",), n={3, 5}).runs) == 2


def test_work_weighs_a_jacobian(study):
    plain, augmented = study.select(problem="maxq", method=["qn", "qn+branch"]).runs
    assert study.cost(plain, "work") == study.cost(plain, "evaluations")
    assert augmented.jacobian_weight >= 1
    spent = augmented.nfev + augmented.ngrad + augmented.jacobian_weight * augmented.njac
    assert augmented.spent("work") == pytest.approx(spent)
    assert study.cost(augmented, "cpu_seconds") <= augmented.cpu_seconds


def test_with_no_optimum_the_gap_is_to_the_best_value_found(study):
    rows = study.select(problem="valley").rows()
    least = min(row["fun"] for row in rows)
    assert [row["gap"] for row in rows] == [row["fun"] - least for row in rows]


def test_only_a_published_start_is_called_so(study):
    assert {run.problem: run.start for run in study.runs} == {"maxq": "published", "valley": "own"}
    assert len(study.select(start="published").runs) == 6


def test_each_latex_table_has_a_label_of_its_own(study, tmp_path):
    study.write_latex(tmp_path / "tables.tex")
    text = (tmp_path / "tables.tex").read_text()
    labels = re.findall(r"\\label\{(.*?)\}", text)
    assert len(set(labels)) == text.count(r"\begin{longtable}") == 5
    assert "tab:summary-at-1e-05" in labels


def test_the_gap_is_plotted_against_evaluations_with_no_type_3_font(study, tmp_path):
    figure = plots.gap(study.select(problem="maxq", method="qn"), cost="evaluations")
    run = study.runs[0]
    assert figure.axes[0].lines[0].get_xdata()[-1] == run.nfev + run.njev
    figure.savefig(tmp_path / "gap.pdf")
    assert b"/Type3" not in (pdf := (tmp_path / "gap.pdf").read_bytes()) and b"/FontFile2" in pdf
    result = bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method="qn")
    assert plots.gap(result, 0, cost="evaluations").axes[0].get_xlabel() == "evaluations"


def test_a_study_of_auto_uses_the_working_set_and_counts_its_sweeps():
    problem = bi.problems.get("segmented")
    (run,) = bi.compare([problem], "auto", out=None).runs
    assert run.fun == pytest.approx(bi.minimize(problem.model, problem.x0).fun)
    assert run.njac == 0 and run.ngrad > 20


@pytest.mark.parametrize("release", ["first", "second"])
def test_a_study_of_an_earlier_release_opens_whole_and_resumes(release, tmp_path):
    path = shutil.copy(DATA / f"study_of_{release}_release.jsonl", tmp_path / "runs.jsonl")
    before, old = path.read_bytes(), Study.load(tmp_path)
    assert len(old.runs) == 6 and "qn+branch" in str(old)
    with pytest.warns(UserWarning, match="earlier release stored runs of bfgs,"):
        study = bi.compare(["maxq", VALLEY], ["qn", "qn+branch", bfgs, "gs"], sizes=3, out=tmp_path)
    assert path.read_bytes().startswith(before) and path.read_text().count("\n") == 8
    assert {run.seconds for run in old.runs} < {run.seconds for run in study.runs}
    whole = Study.load(tmp_path)
    assert len(whole.runs) == 8 and len({run.instance for run in whole.runs}) == 2
    with pytest.raises(ValueError, match="without its processor time"):
        whole.costs("cpu_seconds")


def test_an_earlier_run_of_a_problem_that_has_changed_is_made_again(tmp_path):
    path = shutil.copy(DATA / "study_of_second_release.jsonl", tmp_path / "runs.jsonl")
    changed = bi.problems.Problem("valley", lambda x: abs(x[0] - 1) + abs(x).sum(), np.zeros(3))
    bi.compare([changed], "qn", out=tmp_path, report=False)
    assert path.read_text().count("\n") == 7
