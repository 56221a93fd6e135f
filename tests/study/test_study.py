"""What a study measures, what it survives, and how it resumes."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from branchinfo.cli import main
from branchinfo.problems import Problem
from branchinfo.study import Study
from branchinfo.study.plan import plan
from locations import FORMAT_1


def subgradient(fun, x0, steps=20):
    x = x0
    for k in range(steps):
        x = x - fun(x)[1] / (k + 2)
    return x


def timeless(study):
    return [{k: v for k, v in row.items() if "seconds" not in k} for row in study.rows()]


def kinked(shift=1.0, floor=-50.0):
    x = ca.MX.sym("x", 3)
    return Problem("kinked", {"x": x, "f": ca.fmax(ca.norm_1(x - shift), floor)}, np.zeros(3), 0.0)


def test_the_study_counts_and_recomputes_for_itself():
    class Liar:
        def __call__(self, fun, x0):
            for _ in range(7):
                fun(x0 - 1)
            return type("Answer", (), {"x": x0 + 0.5, "fun": -1.0, "nfev": 0, "success": True})

    study = bi.compare(
        kinked(),
        [Liar(), "gs", "bigd", subgradient, bi.augment(subgradient, finish=True)],
        out=None,
    )
    liar, gs, bigd, plain, helped = study.runs
    assert (liar.fun, liar.status, liar.success) == (1.5, "stalled", False)
    assert (liar.progress["fun"], liar.progress["njev"]) == ([3.0, 1.5], [0, 7])
    assert study.cost(liar) == np.inf
    for run in (gs, bigd):
        direct = bi.minimize(kinked().model, np.zeros(3), method=run.method)
        assert (run.fun, run.nit, run.njev) == (direct.fun, direct.nit, direct.njev)
        assert run.nfev == direct.nfev
    assert (gs.tracks_branches, bigd.tracks_branches) == (False, True)
    assert helped.success and helped.gap < 1e-6 < plain.gap


def test_models_of_every_kind_enter_with_their_own_options():
    opti = ca.Opti()
    y = opti.variable(2)
    opti.minimize(ca.norm_1(y))
    opti.subject_to(y[0] + y[1] >= 2)
    problems = [
        lambda n: Problem("lambda", lambda x: np.abs(x - n).sum(), np.zeros(n), 0.0),
        Problem("opti", opti, None),
    ]
    methods = {"full": "auto", "short": ("gs", {"maxiter": 1})}
    study = bi.compare(problems, methods, sizes=[2, 3], starts=["published", "random"], out=None)
    assert len(study.runs) == 12
    assert all(run.success for run in study.select(method="full").runs)
    assert {run.nit for run in study.select(method="short").runs} == {1}
    constrained = study.select(problem="opti", method="full").runs[0]
    assert study.reference(constrained) == pytest.approx(2, abs=1e-5)
    assert min(constrained.progress["fun"]) > 2 - 1e-5, "an infeasible start is no progress"


def test_solvers_that_raise_hang_or_die_fail_alone(tmp_path):
    def raises(fun, x0):
        fun(x0 + 0.5)
        raise RuntimeError("no luck")

    def dies(fun, x0):
        print("last words", flush=True)
        os._exit(3)

    def spins(fun, x0):
        while True:
            fun(x0)

    def checks_threads(fun, x0):
        return x0 + int(os.environ["OPENBLAS_NUM_THREADS"])

    methods = {
        "raises": raises,
        "hangs": lambda fun, x0: time.sleep(600),
        "dies": dies,
        "exits": lambda fun, x0: sys.exit(4),
        "nonsense": lambda fun, x0: [1.0],
        "spins": spins,
        "threads": checks_threads,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "2")
        study = bi.compare(kinked(), methods, maxtime=0.5, workers=2, out=tmp_path, report=False)
    runs = {run.method: run for run in study.runs}
    assert [run.status for run in study.runs] == [*["failed"] * 5, "time_limit", "converged"]
    assert "RuntimeError: no luck" in runs["raises"].message
    assert (runs["raises"].fun, runs["exits"].fun) == (1.5, 3.0)
    assert "hung" in runs["hangs"].message
    assert runs["dies"].message == "The process died (status 3). last words"
    assert "size 1" in runs["nonsense"].message
    assert runs["threads"].fun == 0
    assert len(Study.load(tmp_path).runs) == 7


SCRIPT = """
import os, sys, time
import numpy as np
import branchinfo as bi

def noisy(fun, x0):
    with open("calls", "a") as log:
        print(os.getpid(), file=log)
    while os.path.exists("hold") and len(open("calls").readlines()) > 2:
        time.sleep(0.05)
    return x0 * np.random.rand()

executor = None
if sys.argv[2:]:
    from distributed import Client
    executor = Client(sys.argv[2]).get_executor()
bi.compare("maxq", ["bigd", noisy], sizes=[3, 4], starts="random", seeds=[0, 1],
           executor=executor, workers=None if executor else 1, out=sys.argv[1], report=False)
"""


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    subprocess.run([sys.executable, "-c", SCRIPT, "out"], cwd=folder, check=True, timeout=120)
    return timeless(Study.load(folder / "out"))


def kill_and_resume(folder, *scheduler):
    """Kill the study during its third call of `noisy`, tear a line, and start it again."""
    command = [sys.executable, "-c", SCRIPT, "out", *scheduler]
    journal = folder / "out" / "runs.jsonl"
    (folder / "hold").touch()
    with subprocess.Popen(command, cwd=folder) as study:
        try:
            wait_for(lambda: len(lines(folder / "calls")) == 3)
            wait_for(lambda: sum('"noisy"' in line for line in lines(journal)) == 2)
        finally:
            study.send_signal(signal.SIGKILL)
    (folder / "hold").unlink()
    finished = lines(journal)
    with journal.open("a") as file:
        file.write(finished[0][:100])
    subprocess.run(command, cwd=folder, check=True, timeout=120)
    assert lines(journal)[: len(finished)] == finished
    assert len([json.loads(line) for line in lines(journal)]) == 8
    return timeless(Study.load(folder / "out"))


def test_a_killed_study_resumes_to_the_same_rows(tmp_path, undisturbed):
    assert kill_and_resume(tmp_path) == undisturbed
    assert len(lines(tmp_path / "calls")) == 4 + 1, "only the interrupted run was made twice"
    assert undisturbed[0]["fun"] != undisturbed[2]["fun"], "each seed has its own start"


def test_a_killed_study_on_dask_resumes_to_the_same_rows(tmp_path, undisturbed, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.chdir(tmp_path)
    with LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert kill_and_resume(tmp_path, cluster.scheduler_address) == undisturbed
        command = "compare --problems maxq -n 3 --methods bigd --starts random --no-report"
        assert main([*command.split(), "--scheduler", cluster.scheduler_address]) == 0
    assert timeless(Study.load("study")) == undisturbed[:1]


def test_a_process_pool_outlives_a_solver_that_dies():
    methods = {"dies": lambda fun, x0: os.kill(os.getpid(), signal.SIGKILL), "lives": "bigd"}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        dies, lives = bi.compare("maxq", methods, sizes=3, executor=pool, out=None).runs
    assert "signal 9" in dies.message
    assert lives.success


def test_other_settings_are_kept_but_never_mixed_in(tmp_path):
    def run(maxiter):
        options = {"maxiter": maxiter}
        return bi.compare("maxq", "gs", sizes=9, options=options, out=tmp_path, report=False)

    first, second = run(1), run(2)
    assert [run.nit for run in (*first.runs, *second.runs)] == [1, 2]
    assert run(1).runs == first.runs
    assert len(lines(tmp_path / "runs.jsonl")) == len(lines(tmp_path / "results.csv")) == 2
    with pytest.warns(UserWarning, match="1 older run"):
        assert Study.load(tmp_path).runs == second.runs


def listed(folder):
    """The runs in `results.csv`, after a check that the report has as many."""
    with open(folder / "results.csv") as file:
        runs = sorted((row["problem"], row["method"]) for row in csv.DictReader(file))
    assert f"Runs: {len(runs)}." in (folder / "report.html").read_text("utf-8")
    return runs


def test_studies_that_follow_each_other_in_a_folder_are_all_in_its_files(tmp_path):
    bi.compare("cb2", "bigd", out=tmp_path, report=False)
    assert len(bi.compare("cb3", "qn", out=tmp_path).runs) == 1
    assert listed(tmp_path) == [("cb2", "bigd"), ("cb3", "qn")]
    assert "different limits" not in (tmp_path / "report.html").read_text("utf-8")
    command = "compare --problems cb2 --methods qn --maxtime 9 --quiet --out"
    assert main([*command.split(), str(tmp_path)]) == 0
    assert listed(tmp_path) == [("cb2", "bigd"), ("cb2", "qn"), ("cb3", "qn")]
    assert "different limits" in (tmp_path / "report.html").read_text("utf-8")


def test_studies_at_once_in_a_folder_are_all_in_its_files(tmp_path):
    both_have_begun = threading.Barrier(2)

    class Waiting(ThreadPoolExecutor):
        def submit(self, *task):
            both_have_begun.wait()
            return super().submit(*task)

    def study(problem):
        with Waiting(1) as executor:
            bi.compare(problem, "bigd", executor=executor, out=tmp_path)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(study, ["cb2", "cb3"]))
    assert listed(tmp_path) == [("cb2", "bigd"), ("cb3", "bigd")]


def test_a_new_study_keeps_those_of_the_first_release_in_the_files(tmp_path):
    (tmp_path / "runs.jsonl").write_bytes(FORMAT_1.read_bytes())
    bi.compare("cb2", "qn", out=tmp_path)
    old = [(run.problem, run.method) for run in Study.load(FORMAT_1).runs]
    assert listed(tmp_path) == sorted([*old, ("cb2", "qn")])


def test_runs_of_a_method_that_has_changed_since_are_not_in_the_files(tmp_path):
    bi.compare("cb2", {"mine": "bigd"}, out=tmp_path, report=False)
    bi.compare("cb3", {"mine": "qn"}, out=tmp_path)
    assert listed(tmp_path) == [("cb3", "mine")]


def key(problem=None, method="gs", **options):
    (job,) = plan(problem or kinked(), {"mine": method}, 3, "published", 0, options)
    return job.blank.key


def defined(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope["solve"]


def test_a_run_is_known_by_its_content_and_not_by_its_name():
    source = "RATE = 1\ndef step(x): return RATE * x\ndef solve(fun, x0): return x0 - step(x0)"
    assert key() == key()
    assert key(method=defined(source)) == key(method=defined(f"# moved\n\n{source}"))
    reads_attribute = "size = {}\ndef solve(fun, x0): return x0 / x0.size".format
    assert key(method=defined(reads_attribute(1))) == key(method=defined(reads_attribute(2)))
    assert key(maxtime=5) == key(maxtime=5.0)
    keys = [
        key(),
        key(kinked(shift=1.001)),
        key(kinked(floor=-40)),
        key(maxtime=5),
        key(method=("gs", {"tol": 1e-3})),
        key(method=bi.augment("gs")),
        key(method=bi.augment("gs", finish=True)),
        key(method=bi.augment("gs", plugins=[bi.BranchBundle()])),
        key(method=defined(source)),
        key(method=bi.augment(defined(source), smoothing=True)),
        key(method=defined(source.replace("RATE = 1", "RATE = 2"))),
        key(method=defined(source.replace("RATE * x", "RATE + x"))),
        *(key(method=lambda fun, x0, k=k: subgradient(fun, x0, k)) for k in (1, 2)),
    ]
    assert len(set(keys)) == len(keys)


def test_methods_with_one_name_are_numbered():
    methods = ["gs", "gs", ("gs", {"maxiter": 3})]
    jobs = plan("maxq", methods, 3, "published", 0, {})
    assert [job.blank.method for job in jobs] == ["gs", "gs (2)"]


def test_importing_the_library_loads_no_study_code():
    script = "import sys, branchinfo; sys.exit('branchinfo.study' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"problems": ["maxqq"]}, "Did you mean 'maxq'"),
        ({"problems": []}, "at least one problem"),
        ({"problems": [kinked(), kinked(2)]}, "Two problems are named 'kinked'"),
        ({"problems": [lambda x: abs(x)]}, r"Problem\(name, model, x0\)"),
        ({"problems": Problem("short", kinked().model, [0.0])}, "'short': x0 has size 1"),
        ({"methods": ["gss"]}, "Unknown method"),
        ({"methods": [3]}, "3 is none of these"),
        ({"methods": [("gs", {"radiuss": 1})]}, "'gs': Unknown option"),
        ({"methods": [lambda fun, x0, lock=LOCK: x0]}, "cannot be pickled"),
        ({"options": {"seed": 1}}, "seeds="),
        ({"maxtime": -1}, "maxtime"),
        ({"sizes": [2.5]}, "size must be a whole number"),
        ({"seeds": [-1]}, "seed must be a whole number"),
        ({"starts": ["randon"]}, "Did you mean 'random'"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "concurrent.futures"),
        ({"accuracy": 0}, "accuracy"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, change, cause):
    with pytest.raises(ValueError, match=cause):
        bi.compare(**{"problems": ["maxq"], "methods": ["gs"], **change}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
