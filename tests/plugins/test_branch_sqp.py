"""The per-operator model on unconstrained models, each checked against an independent answer."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import branchinfo as bi
from models import function, has_no_descent, least_absolute_deviation, solve

RNG = np.random.default_rng(1)
DESIGN = RNG.normal(size=(120, 8))
DATA = DESIGN @ RNG.normal(size=8) + RNG.standard_t(2, 120)
POINTS = np.vstack([RNG.normal(size=(25, 2)) + centre for centre in ([0, 0], [5, 5], [5, -4])])
INPUTS = np.c_[RNG.normal(size=(30, 2)), np.ones(30)]
TARGETS = np.abs(INPUTS[:, 0]) + np.maximum(INPUTS[:, 1], 0) + 0.05 * RNG.normal(size=30)
TIMES = np.linspace(0, 1, 40)
MIFFLIN = {200: -140.8607, 1000: -706.546}


def residuals(x):
    return ca.DM(DESIGN) @ x - DATA


@pytest.mark.parametrize("start", ["published", "random"])
@pytest.mark.parametrize("n", [200, 1000])
@pytest.mark.parametrize("name", bi.problems.sets["standard"])
def test_auto_solves_the_catalogue(name, n, start):
    problem = bi.problems.get(name, n)
    result = bi.minimize(
        problem.model, problem.x0 if start == "published" else problem.random_start()
    )
    assert result.success
    assert result.method in ("barrier+branch", "branch-sqp")
    assert result.nit < 60
    if problem.optimum is None:
        assert result.fun == pytest.approx(MIFFLIN[n], rel=1e-6)
    else:
        assert result.fun == pytest.approx(problem.optimum, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("n", [200, 1000])
def test_the_unscaled_maxq_start(n):
    problem = bi.problems.get("maxq", n)
    result = bi.minimize(problem.model, n * problem.x0)
    assert result.success
    assert result.fun < 1e-8


def test_the_other_minimum_of_crescent_2_is_certified():
    problem = bi.problems.get("chained_crescent_2", 20)
    result = bi.minimize(problem.model, np.r_[np.full(19, 0.01), 2.1])
    assert result.fun == pytest.approx(2)
    assert result.success
    assert bi.certify(problem.model, result.x).is_stationary


@pytest.mark.parametrize("name", ["chained_lq", "chained_cb3_2", "active_faces", "brown2"])
def test_a_large_model_in_sx_stays_sparse(name):
    problem = bi.problems.get(name, 5000)
    result = bi.minimize(problem.model.expand(), problem.x0)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(
    "absolute",
    [
        ca.fabs,
        lambda r: ca.if_else(r > 0, r, -r),
        lambda r: ca.sign(r) * r,
        lambda r: ca.sqrt(r**2),
    ],
)
def test_an_l1_fit_however_it_is_spelt(absolute):
    result = solve(lambda x: ca.sum1(absolute(residuals(x))), np.zeros(8))
    assert result.success
    assert result.fun == pytest.approx(least_absolute_deviation(DESIGN, DATA), rel=1e-9)
    assert result.nit < 10


@pytest.mark.parametrize("norm", [ca.norm_1, ca.norm_inf, ca.norm_2])
@pytest.mark.parametrize("x0", [[1e3, 1e-4, 0], [1e5, 1e-3, 1]])
def test_a_badly_scaled_nonlinear_fit(norm, x0):
    def curve(x):
        return x[0] * ca.exp(-1e4 * x[1] * ca.DM(TIMES)) + 1e-3 * x[2] * ca.DM(TIMES)

    truth = [1e4, 3e-4, 5e3]
    result = solve(lambda x: norm(curve(x) - curve(truth)), x0)
    assert result.success
    assert result.x == pytest.approx(truth, rel=1e-6)


def clusters(distance):
    def cost(x):
        to = [distance(POINTS[:, 0] - x[2 * k], POINTS[:, 1] - x[2 * k + 1]) for k in range(3)]
        return ca.sum1(ca.fmin(ca.fmin(to[0], to[1]), to[2]))

    return cost


def network(loss):
    def cost(x):
        hidden = ca.fmax(ca.DM(INPUTS) @ ca.reshape(x[:12], 3, 4), 0)
        return loss(hidden @ x[12:16] + x[16] - TARGETS) + 0.01 * ca.sumsqr(x)

    return cost


def control(saturate):
    def cost(u):
        position, speed, total = 2.0, 0.0, 0
        for k in range(u.numel()):
            force = saturate(u[k]) - 0.3 * ca.sin(position)
            position, speed = position + 0.2 * speed, speed + 0.2 * force
            total += position**2 + 0.1 * speed**2 + 0.05 * ca.fabs(u[k])
        return total

    return cost


def huber(r):
    return ca.if_else(ca.fabs(r) < 1, r**2 / 2, ca.fabs(r) - 0.5)


def isotropic_variation(x):
    image = ca.reshape(x, 6, 6)
    corner = image[:-1, :-1]
    edges = ca.sqrt((image[1:, :-1] - corner) ** 2 + (image[:-1, 1:] - corner) ** 2)
    return ca.sumsqr(x - DATA[:36] / 3) + ca.sum1(ca.vec(edges))


FAMILIES = {
    "huber": (lambda x: ca.sum1(huber(residuals(x))), np.zeros(8)),
    "capped l1": (lambda x: ca.sum1(ca.fmin(ca.fabs(residuals(x)), 3)), np.zeros(8)),
    "l1 minus l2": (
        lambda x: ca.sumsqr(residuals(x)) + 90 * (ca.norm_1(x) - ca.norm_2(x)),
        np.zeros(8),
    ),
    "norm of hinges": (lambda x: ca.norm_2(ca.fmax(residuals(x), 0)) + ca.norm_1(x), np.zeros(8)),
    "k-means from one point": (clusters(lambda a, b: a * a + b * b), np.zeros(6)),
    "k-medians": (clusters(lambda a, b: ca.fabs(a) + ca.fabs(b)), np.zeros(6)),
    "facilities": (clusters(ca.hypot), np.arange(6.0)),
    "network": (network(ca.sumsqr), np.sin(np.arange(17.0))),
    "network, l1 loss": (network(ca.norm_1), np.cos(np.arange(17.0))),
    "saturation": (control(lambda u: ca.fmin(ca.fmax(u, -1), 1)), np.zeros(20)),
    "saturation by rule": (
        control(lambda u: ca.if_else(u > 1, 1, ca.if_else(u < -1, -1, u))),
        np.zeros(20),
    ),
    "isotropic variation": (isotropic_variation, np.zeros(36)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_no_nearby_point_is_lower(family):
    formula, x0 = FAMILIES[family]
    result = solve(formula, x0)
    assert result.success
    assert has_no_descent(formula, result.x)


@pytest.mark.parametrize("family", ["huber", "k-means from one point", "network", "saturation"])
@pytest.mark.parametrize("limit", [0, 1, 2, 3, 5, 8])
def test_no_limit_gives_a_false_success(family, limit):
    formula, x0 = FAMILIES[family]
    result = solve(formula, x0, "auto", options={"maxiter": limit})
    assert result.nit <= limit
    assert has_no_descent(formula, result.x) if result.success else result.status == 1


def test_total_variation_denoising_matches_its_dual():
    signal, differences = DATA[:60], np.diff(np.eye(60), axis=0)
    dual = lsq_linear(differences.T, signal, bounds=(-2, 2), method="bvls", tol=1e-14).x
    result = solve(lambda x: ca.sumsqr(x - signal) / 2 + 2 * ca.norm_1(ca.diff(x)), np.zeros(60))
    assert result.x == pytest.approx(signal - differences.T @ dual, abs=1e-5)


KNOWN = {
    "x^2 - |x|": (lambda x: x**2 - ca.fabs(x), [0], -0.25),
    "many concave ties": (lambda x: ca.sumsqr(x) - ca.norm_1(x), np.zeros(50), -12.5),
    "concave maximum": (lambda x: ca.sumsqr(x) - ca.norm_inf(x), np.zeros(50), -0.25),
    "concave norm": (lambda x: ca.sumsqr(x) - ca.norm_2(x), np.zeros(5), -0.25),
    "Nesterov's Clarke points": (
        lambda x: ca.fabs(x[0] - 1) / 4 + ca.norm_1(x[1:] - 2 * ca.fabs(x[:-1]) + 1),
        [-1, 1, 1, 1],
        0,
    ),
    "l1 minus l2, from zero": (
        lambda x: ca.sumsqr(x) + 0.9 * ca.norm_1(x) - ca.norm_2(x),
        np.zeros(10),
        -0.0025,
    ),
    "gentle slope in a steep valley": (
        lambda x: 1e7 * ca.fabs(x[0] - x[1]) + ca.fabs(x[0] + x[1] - 10),
        [0, 0],
        0,
    ),
    "saddle far from the origin": (
        lambda x: (x[0] - 1e4) ** 2 + ((x[1] - 1e4) ** 2 - 1) ** 2,
        [1e4 + 1, 1e4],
        0,
    ),
    "a switch that is not finite": (
        lambda x: (
            ca.if_else(ca.logic_and(x[0] > 0, ca.log(x[0]) > -1), ca.sqrt(x[0]), x[1])
            + ca.sumsqr(x)
        ),
        [0, 0],
        -0.25,
    ),
    "curved valley": (lambda x: 100 * ca.fabs(x[1] - x[0] ** 2) + ca.fabs(1 - x[0]), [-1.2, 1], 0),
    "saddle": (lambda x: ca.fabs(x[0]) - x[1] ** 2 + x[1] ** 4, [0, 0], -0.25),
    "flat minimum": (lambda x: ca.sum1((x - 1) ** 4), [5, -3], 0),
    "flat region": (lambda x: ca.fmax(0, 1 - x[0] - x[1]), [0, 0], 0),
    "huge start": (lambda x: ca.fmax(ca.exp(x[0]) + x[1] ** 2, ca.exp(-x[0])), [60, 1], 1),
    "scales 1e12 apart": (lambda x: (1e6 * x[0] - 1) ** 2 + ca.fabs(1e-6 * x[1] - 1), [0, 0], 0),
    "a sign that hides no kink": (lambda x: ca.sign(x) * ca.fabs(x) + x**2, [0], -0.25),
    "steps that cancel": (lambda x: (x > 1) * x + (x <= 1) * (2 - x), [4], 1),
    "compound condition": (
        lambda x: ca.if_else(ca.logic_and(x > 0, x < 1), x * (1 - x), 0) + (x - 0.1) ** 2 / 10,
        [0.4],
        0.001,
    ),
    "Fermat point": (
        lambda x: sum(ca.norm_2(x - ca.DM(corner)) for corner in ([0, 0], [1, 0], [0, 1])),
        [1, 1],
        np.sqrt(2 + np.sqrt(3)),
    ),
}


@pytest.mark.parametrize("factor", [1, 1e-6, 1e6])
@pytest.mark.parametrize("model", KNOWN)
def test_known_minima_at_any_scale_of_the_objective(model, factor):
    formula, x0, least = KNOWN[model]
    result = solve(lambda x: factor * formula(x), x0)
    assert result.success
    assert result.fun / factor == pytest.approx(least, abs=1e-8)


def test_a_large_offset_hides_no_accuracy():
    result = solve(lambda x: 1e9 + ca.fabs(x[0] - 1) + (x[1] - 2) ** 2, [0, 0])
    assert result.success
    assert result.x == pytest.approx([1, 2], abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "x0", "status"),
    [
        (lambda x: -ca.fabs(x), [1], bi.Status.UNBOUNDED),
        (lambda x: ca.fabs(x[0] - x[1]) - x[0] / 2, [1, 1], bi.Status.UNBOUNDED),
        (lambda x: -ca.log(x), [1], bi.Status.UNBOUNDED),
        (
            lambda x: ca.if_else(ca.sumsqr(x) > 1, x[0] ** 2 + 2 * x[1] ** 2, 5),
            [2, 2],
            bi.Status.DISCONTINUOUS,
        ),
        (lambda x: x + 0 * ca.sqrt(x) + ca.sqrt(x) ** 3, [1], bi.Status.STALLED),
    ],
)
def test_each_bad_ending_is_prompt_and_has_its_status(formula, x0, status):
    result = solve(formula, x0)
    assert result.status == status
    assert result.nit < 100


def test_a_hidden_kink_is_reached_but_not_proven():
    table = ca.interpolant("table", "linear", [[0, 1, 2]])  # Its values are an input.
    result = solve(
        lambda x: table(x[0], [1, 0, 1]) + ca.fabs(x[1] - x[0]), [0.3, 2], "auto", options=None
    )
    assert result.success
    assert not result.proven
    assert "interpolant" in result.message
    assert result.x == pytest.approx([1, 1], abs=1e-6)


def test_bfgs_stands_in_for_second_derivatives():
    problem = bi.problems.get("chained_cb3_2", 20)
    result = bi.minimize(
        problem.model, problem.x0, method="branch-sqp", options={"hessian": "bfgs"}
    )
    assert result.success
    assert result.fun == pytest.approx(38, rel=1e-8)


def test_a_model_with_first_derivatives_only():
    inner = function(2, lambda x: (x[0] - 1) ** 2 + 3 * (x[1] - x[0]) ** 2)

    class Slope(ca.Callback):
        def __init__(self):
            super().__init__()
            self.construct("slope", {})

        get_n_in = staticmethod(lambda: 2)
        get_sparsity_in = staticmethod(lambda i: ca.Sparsity.dense(2 - i))
        get_sparsity_out = staticmethod(lambda i: ca.Sparsity.dense(1, 2))
        eval = staticmethod(lambda arguments: [inner.jacobian()(*arguments)])

    class Value(ca.Callback):
        def __init__(self):
            super().__init__()
            self.slope = Slope()
            self.construct("value", {})

        get_sparsity_in = staticmethod(lambda i: ca.Sparsity.dense(2))
        has_jacobian = staticmethod(lambda: True)
        eval = staticmethod(inner.call)

        def get_jacobian(self, name, names_in, names_out, options):
            inputs = [ca.MX.sym("x", 2), ca.MX.sym("f")]
            return ca.Function(name, inputs, [self.slope(*inputs)], names_in, names_out, options)

    value = Value()
    result = solve(lambda x: value(x) + 4 * ca.fabs(x[1]), [3, 3])
    assert result.success
    assert result.x == pytest.approx([0.25, 0], abs=1e-6)


def test_the_result_names_the_active_kinks():
    result = solve(lambda x: ca.norm_1(x) + ca.sumsqr(x - ca.DM([0.2, 3, -0.1])), [1, 1, 1])
    assert [kink.operator for kink in result.active_kinks] == ["abs #0", "abs #2"]
    assert result.active_kinks[0].arms == ("+argument", "-argument")


@pytest.mark.parametrize("norm", [ca.norm_1, ca.norm_inf, ca.norm_2])
@pytest.mark.parametrize(
    ("first", "last", "degree"),
    [(1990, 2020, 3), (273, 303, 4), (2019, 2020, 2), (1.7e9, 1.7e9 + 60, 1)],
)
def test_a_polynomial_fit_on_raw_data(norm, first, last, degree):
    design = np.vander(np.linspace(first, last, 100), degree + 1)
    data = np.vander(np.linspace(-1, 1, 100), degree + 1).sum(axis=1)
    result = solve(lambda x: norm(ca.DM(design) @ x - data), np.zeros(degree + 1), "auto")
    assert result.success
    assert result.fun < 1e-3


def test_a_tall_l1_fit_matches_its_linear_program():
    rng = np.random.default_rng(2)
    design, data = rng.normal(size=(1500, 20)), rng.standard_t(2, 1500)
    result = solve(lambda x: ca.norm_1(ca.DM(design) @ x - data), np.zeros(20))
    assert result.success
    assert result.fun == pytest.approx(least_absolute_deviation(design, data), rel=1e-9)


@pytest.mark.parametrize("threshold", [0.5, -0.25, 0.0])
@pytest.mark.parametrize("method", ["auto", "branch-sqp"])
def test_steps_run_along_a_jump_and_do_not_creep(threshold, method):
    def stepped(x):
        return ((x - 1) ** 2).sum() + np.where(x[0] > threshold, 50, 0)

    result = bi.minimize(
        stepped, np.full(3, threshold - 0.5), method=method, options={"maxiter": 80}
    )
    assert result.nit < 80 and result.x == pytest.approx([threshold, 1, 1], abs=1e-5)
