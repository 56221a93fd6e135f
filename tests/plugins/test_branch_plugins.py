"""The bundle manager and the line search: alone, together, and where kinks are hidden."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from small_problems import AUGMENTED, PLAIN, cb2, model, solve


class Quadrants(bi.Encoder):
    """The 1-norm, with tuples for codes, counting its gradients."""

    gradients = 0

    def evaluate(self, x):
        return bi.Point(x, float(np.abs(x).sum()), tuple(np.where(x < 0, -1, 1).tolist()))

    def branch_value(self, code, x):
        return float(x @ code)

    def branch_gradient(self, code, x):
        self.gradients += 1
        return np.array(code, float)


def test_a_branch_keeps_its_nearest_point_and_gradients_are_lazy():
    encoder = Quadrants()
    store = bi.BranchBundle().track(encoder, [0.1, 0.1])
    for x in ([-5, 1], [-0.1, 0.1], [-3, 1], [4, -4]):
        store.evaluate(x)
    assert encoder.gradients == 0
    for _ in range(2):
        assert store.gradients([0.1, 0.1], 0.5).tolist() == [[1, 1], [-1, 1]]
    assert (len(store), encoder.gradients) == (3, 2)
    assert store.gradients([4.1, -4], 0.5).tolist() == [[1, -1]]


def test_the_ball_is_exact_while_the_iterate_wanders():
    rng, x = np.random.default_rng(0), np.zeros(6)
    store = bi.BranchBundle().track(Quadrants(), x)
    for _ in range(300):
        store.evaluate(x + rng.normal(size=6))
        x = 0.9 * x + 0.2 * rng.normal(size=6)
        centre = store.point_at(x)
        everything = store.bundle(centre, 100.0).points
        x = x + 0.2 * rng.normal(size=6)
        centre = store.point_at(x)
        inside = {p.code for p in [centre, *everything] if np.linalg.norm(p.x - x) <= 1.5}
        assert {p.code for p in store.bundle(centre, 1.5).points} == inside


def test_the_store_stays_bounded_over_100_000_iterations():
    class EveryPointIsNew(Quadrants):
        def evaluate(self, x):
            return bi.Point(x, 0.0, x[0])

        def branch_gradient(self, code, x):
            return x

    encoder = EveryPointIsNew()
    store, largest = bi.BranchBundle(capacity=40).track(encoder, [0.0]), 0
    for iteration in range(1, 100_001):
        if iteration == 99_000:
            tracemalloc.start()
        bundle = store.bundle(encoder.evaluate(np.array([float(iteration)])), 3.5)
        largest = max(largest, len(store))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert (largest, store.seen, len(bundle.points)) == (40, 100_001, 4)
    assert held < 50_000


def test_gradients_can_be_taken_at_the_iterate():
    encoder = bi.encode(model(lambda x: ca.fmax(x**2, (x - 2) ** 2)))
    for at_centre, other in ((False, 3.0), (True, 1.0)):
        store = bi.BranchBundle(at_centre=at_centre).track(encoder, [0.5])
        store.evaluate([1.5])
        assert sorted(store.gradients([0.5], 2.0).ravel()) == [-3.0, other]


def test_the_search_stops_at_a_new_branch_and_then_passes_it():
    x, search = np.array([1e-3, 5.0]), bi.BranchAwareLineSearch()
    store = bi.BranchBundle().track(
        bi.encode(model(lambda x: 9 * ca.fabs(x[0]) + ca.fabs(x[1]), 2)), x
    )
    assert search.branch_step(store, x, -store.gradients(x, 0.1)[0], 0.1) == 0
    assert store.gradients(x, 0.1).tolist() == [[9, 1], [-9, 1]]
    assert 2.5 < search.branch_step(store, x, [0, -1], 0.1) < 7.5


@pytest.mark.parametrize("host", PLAIN)
@pytest.mark.parametrize(
    "plugins",
    [[], [bi.BranchBundle()], [bi.BranchAwareLineSearch()], [bi.BranchBundle(at_centre=True)]],
)
@pytest.mark.filterwarnings("ignore:BranchAwareLineSearch cannot act")
def test_any_subset_of_the_plugins_works(host, plugins):
    result = bi.augment(host, plugins=plugins, finish=False)(model(cb2, 2), [1, -0.1], maxiter=5000)
    assert result.success
    assert result.fun == pytest.approx(1.9522245, abs=1e-5)


@pytest.mark.parametrize(
    ("host", "factor"), [("gs", 10), ("bundle", 2), ("trust-bundle", 2), ("qn", 1)]
)
def test_branch_information_saves_gradients(host, factor):
    problem = bi.problems.get("chained_crescent_1", 30)
    plain, branch = (
        next(row.njev for row in solve(problem.model, problem.x0, method).history if row.fun < 1e-5)
        for method in (host, f"{host}+branch")
    )
    assert plain > factor * branch


TABLE = ca.interpolant("table", "linear", [[0, 1, 2]], [1, 0, 1])
HIDDEN = [
    (model(TABLE), [0.3], 0),
    (model(TABLE), [1 + 1e-9], 0),
    (model(lambda x: ca.norm_2(x - np.arange(24)), 24), np.zeros(24), 0),
    (
        model(lambda x: 3 * ca.norm_2(x) + ca.norm_2(x - [1, 0]) + ca.norm_2(x - [0, 1]), 2),
        [1, 1],
        2,
    ),
]


@pytest.mark.parametrize("method", AUGMENTED)
def test_hidden_kinks_converge(method):
    for function, x0, least in HIDDEN:
        result = solve(function, x0, method)
        assert result.success
        assert result.fun == pytest.approx(least, abs=2e-6)


@pytest.mark.parametrize("method", [*AUGMENTED, "bigd"])
def test_kinks_that_an_encoder_does_not_declare_converge(method):
    class OneCode(bi.Encoder):
        def evaluate(self, x):
            return bi.Point(x, self.branch_value(None, x), None)

        def branch_value(self, code, x):
            return float(np.abs(x - 1) @ [1, 3, 7])

        def branch_gradient(self, code, x):
            return np.where(x < 1, -1.0, 1.0) * [1, 3, 7]

    result = solve(OneCode(), [0.2, -3, 5], method)
    assert result.success
    assert result.fun < 2e-4
