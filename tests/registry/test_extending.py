"""Other people's code: subclasses, encoders, plugins and installed packages."""

import inspect
import json
import os
import runpy
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from locations import EXAMPLES
from small_problems import AUGMENTED, model, solve


def test_a_subclass_may_use_the_store_and_the_search_directly():
    theirs = runpy.run_path(str(EXAMPLES / "subclass_solver.py"))["GradientSampling"]
    problem = bi.problems.get("chained_cb3_1", 10)
    encoder = bi.encode(problem.model)
    store = bi.BranchBundle().track(encoder, problem.x0)

    class Augmented(bi.BranchAwareLineSearch, theirs):
        def sample(self, x, radius):
            return store.gradients(x, radius)

        def step_size(self, x, direction, radius):
            return self.branch_step(store, x, direction, radius) or 1e-300  # A null step goes on.

    x = Augmented(None).minimise(problem.x0)
    assert encoder.evaluate(x).value == pytest.approx(problem.optimum, abs=1e-4)


@pytest.mark.parametrize("method", [*AUGMENTED, "bigd", "bigd-nearest", "ebigd"])
def test_a_hand_written_encoder(method):
    encoder = runpy.run_path(str(EXAMPLES / "hand_written_encoder.py"))["FarthestTown"]()
    result = solve(encoder, [10, 10], method)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 5 / 6], atol=1e-4)


def test_a_plugin_sees_every_point_and_iteration():
    class Count:
        @bi.hookimpl
        def point_evaluated(self, run, point):
            run.state("points", list).append(point)

        @bi.hookimpl
        def iteration_ended(self, run, centre):
            run.state("centres", list).append(centre)

        @bi.hookimpl
        def finish(self, run, result):
            result.seen = len(run.state("points", list)), len(run.state("centres", list))

    result = bi.minimize(model(ca.fabs), [1.3], method="gs", plugins=[Count()])
    assert result.seen == (result.nfev, result.nit)


class MisspeltHook:
    @bi.hookimpl
    def serch_line(self, line): ...


class MisspeltArgument:
    @bi.hookimpl
    def search_line(self, lnie): ...


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        (MisspeltHook(), "MisspeltHook.*'serch_line'.*Did you mean 'search_line'"),
        (MisspeltArgument(), "(?s)MisspeltArgument.*lnie"),
        (bi.BranchBundle, "pass an instance"),
        (object(), "implements no hook"),
    ],
)
def test_a_faulty_plugin_is_named(plugin, words):
    with pytest.raises(bi.PluginError, match=words):
        bi.augment("gs", plugins=[plugin])


def probe():
    """Runs in a new interpreter, which finds the installed packages."""
    import json

    import branchinfo as bi

    problem, report = bi.problems.get("chained_cb3_1", 5), {}
    for method in ("goldstein", "goldstein+branch", "gs+branch", "lost"):
        try:
            result = bi.minimize(
                problem.model, problem.x0, method=method, options={"finish": False}
            )
            report[method] = [result.success, result.fun - problem.optimum]
        except ValueError as error:
            report[method] = str(error)
    print(json.dumps(report))


def test_an_installed_host_is_found_beside_broken_packages(tmp_path):
    source = shutil.copytree(EXAMPLES / "branchinfo-goldstein", tmp_path / "source")
    site = tmp_path / "site"
    install = ["install", "--no-build-isolation", "--no-deps", "--no-index", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True, capture_output=True)
    broken = site / "broken-1.dist-info"
    broken.mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[branchinfo]\nlost = no_such_module\ntypo = typo\n")
    (site / "typo.py").write_text(
        "import branchinfo\n@branchinfo.hookimpl\ndef provide_host(): ..."
    )

    done = subprocess.run(
        [sys.executable, "-c", inspect.getsource(probe) + "probe()"],
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        check=True,
    )
    report = json.loads(done.stdout)
    for method in ("goldstein", "goldstein+branch", "gs+branch"):
        assert report[method] == [True, pytest.approx(0, abs=1e-4)]
    for text in (done.stderr, report["lost"]):
        assert "'lost = no_such_module' is broken" in text
        assert "Did you mean 'provide_hosts'" in text
