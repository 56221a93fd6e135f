"""Many kinks and few variables: fits, long recurrences and wide sparse fits."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import branchinfo as bi
import calibration as jobs
import switched
from branchinfo.encoding.compiled import CompiledGraph


def solved(job, **options):
    limits = {"bounds": job.bounds, "constraints": job.constraints}
    return bi.minimize(job.objective, job.x0, **limits, **options)


@pytest.fixture
def never_lifted(monkeypatch):
    monkeypatch.setattr(CompiledGraph, "lifted", property(lambda _: pytest.fail("It was lifted.")))


@pytest.mark.parametrize("build", jobs.AIMS, ids=lambda build: build.__name__)
def test_each_job_reaches_its_aim_in_few_derivatives(build):
    job = build()
    result = solved(job)
    assert result.success and job.objective(result.x) <= jobs.AIMS[build]
    assert result.proven or build is jobs.pid_loop
    stages = [stage.method for stage in result.stages]
    assert stages == ["barrier+branch" if job.constraints else "working-set"]
    assert result.njev < 2500 and result.nqp < 100


FITS = [
    lambda seed: jobs.segmented(150, 2, seed),
    lambda seed: jobs.censored_quantile(200, 4, 0.3, seed),
    lambda seed: jobs.trimmed_squares(400, 3, seed),
    lambda seed: jobs.max_affine(150, 2, 3, seed),
    lambda seed: jobs.k_medians(60, 2, 3, seed),
    lambda seed: jobs.phase_retrieval(160, 8, seed),
    lambda seed: jobs.relu_network(60, 3, 3, seed),
    lambda seed: jobs.mcp(60, 160, seed=seed),
]


@settings(max_examples=24, derandomize=True, deadline=None)
@given(st.sampled_from(FITS), st.integers(0, 10**6), st.booleans())
def test_the_four_tests_agree_with_a_proof_by_hinges(build, seed, is_bounded):
    job = build(seed)
    if is_bounded:
        job = job._replace(bounds=np.c_[job.x0 - 1, job.x0 + 1])
    result = solved(job)
    assert result.success and result.fun <= job.objective(job.x0)
    certificate = bi.certify(job.objective, result.x, bounds=job.bounds)
    if not certificate.is_stationary:  # Its search has met a lower point beyond a ridge.
        way = certificate.step * certificate.descent_direction
        assert certificate.stationarity < 1e-6
        assert job.objective(result.x + 1e-3 * way) > result.fun


def test_a_breakpoint_outside_the_data_is_brought_back():
    job = jobs.balance_points()
    result = solved(job._replace(x0=[20, 1, 0, 2, 70]))
    assert result.proven and result.fun == approx(6203.884, rel=1e-3)


def test_a_concave_kink_at_the_start_is_not_proven():
    u = np.random.default_rng(0).normal(size=400)

    def cost(x):
        return np.mean(np.maximum(u * x[0] - 9, 0) ** 2) + (x[0] - 1) ** 2 + x[1] ** 2 - abs(x[1])

    assert bi.minimize(cost, [0.0, 0.0]).fun == approx(-0.25)


def test_a_valley_of_calendar_years_is_followed_to_its_end():
    years = np.linspace(1990, 2020, 400)
    data = ((years - 2005) / 10) ** 2 + np.maximum(years - 2010, 0) / 5

    def cost(x):
        fit = x[0] + x[1] * years + x[2] * years**2 + x[3] * np.maximum(years - 2010 - x[4], 0)
        return np.mean((fit - data) ** 2) + 1

    result = bi.minimize(cost, [0, 0, 0, 0.1, 1.0])
    assert not result.success or result.fun == approx(1, abs=1e-5)


def test_a_lassos_zeros_are_zeros():
    job = jobs.mcp()
    assert np.count_nonzero(solved(job).x) == 10


def test_a_wide_fit_whose_kinks_share_variables_goes_to_the_barrier():
    A, y = jobs.sparse_data(40, 200)
    result = bi.minimize(
        lambda x: np.sum((A @ x - y) ** 2) + abs(np.diff(x)).sum() * 30, np.zeros(200)
    )
    assert result.proven and [stage.method for stage in result.stages] == ["barrier+branch"]


@pytest.mark.parametrize("expand", [False, True])
def test_a_recurrence_in_casadi_is_only_swept(never_lifted, expand):
    nlp, args = switched.estimation(switched.Exact())
    if expand:
        x = ca.SX.sym("x", 5)
        nlp = {"x": x, "f": ca.Function("f", [nlp["x"]], [nlp["f"]]).expand()(x)}
    solver = bi.nlpsol("s", "auto", nlp)
    assert float(solver(**args)["f"]) == approx(0.123169, rel=1e-5) and solver.stats()["proven"]


RAIN = np.random.default_rng(0).gamma(0.5, 4, 900).tolist()


def by_if(x):
    level, flows = 0.0, []
    for rain in RAIN:
        level = x[1] * level + rain
        if level > x[0]:
            spill = level - x[0]
            level = x[0]
        else:
            spill = 0
        flows.append(spill + 0.1 * level)
    return np.array(flows)


def by_max(x):
    level, flows = 0.0, []
    for rain in RAIN:
        level = x[1] * level + rain
        spill, level = max(level - x[0], 0), min(level, x[0])
        flows.append(spill + 0.1 * level)
    return np.array(flows)


def by_continue(x):
    level, flows = 0.0, []
    for rain in RAIN:
        level = x[1] * level + rain
        if level > x[0]:
            flows.append(level - x[0] + 0.1 * x[0])
            level = x[0]
            continue
        flows.append(0.1 * level)
    return np.array(flows)


def by_numpy(x):
    level, flows = 0.0, []
    for rain in RAIN:
        level = x[1] * level + rain
        spill, level = np.max([level - x[0], 0]), np.clip(level, None, x[0])
        flows.append(spill + np.interp(level, [0, 5, 100], [0, 0.5, 10]))
    return np.array(flows)


@pytest.mark.parametrize("simulate", [by_if, by_max, by_continue, by_numpy])
def test_a_loop_with_a_carried_state_is_proven_in_any_spelling(simulate):
    flows = by_max([9.0, 0.8]) + 0.1 * np.random.default_rng(1).normal(size=len(RAIN))
    result = bi.minimize(lambda x: np.mean((simulate(x) - flows) ** 2), [6.0, 0.6])
    assert result.proven and result.x == approx([9, 0.8], rel=0.01)
    assert result.method == "working-set" and result.nfev < 400


@pytest.mark.parametrize("days", [600, 2200])
def test_a_long_loop_is_never_lifted(never_lifted, days):
    assert solved(jobs.egarch(days)).proven


def test_a_loop_that_could_be_traced_is_recorded_all_the_same(never_lifted):
    def cost(x):
        level = total = 0.0
        for rain in RAIN:
            level = x[0] * abs(level - 1) + rain
            total = total + (level - x[1]) ** 2
        return total

    result = bi.minimize(cost, [0.5, 1.0])
    assert result.proven and result.encoding == "graph"


def test_the_choices_of_a_running_total_are_solved_as_a_sum():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(600, 3)), rng.normal(size=600)

    def cost(w):
        total = 0.0
        for row, observed in zip(design, data, strict=True):
            r = observed - row @ w
            if r > 0:
                total += 0.9 * r
            else:
                total -= 0.1 * r
        return total

    def whole(w):
        return np.maximum(0.9 * (data - design @ w), 0.1 * (design @ w - data)).sum()

    result = bi.minimize(cost, np.zeros(3))
    assert result.proven and result.method == "barrier+branch"
    assert result.fun == approx(bi.minimize(whole, np.zeros(3)).fun)


def test_a_proven_path_under_bounds_is_not_solved_again():
    flows = by_max([9.0, 0.8])
    result = bi.minimize(
        lambda x: np.mean((by_continue(x) - flows) ** 2) + 1, [6.0, 0.6], bounds=[(1, 20), (0, 0.7)]
    )
    assert result.success and [stage.method for stage in result.stages] == ["working-set"]


def test_arms_that_tie_but_move_together_are_no_kink():
    demands = np.random.default_rng(0).gamma(4, 2.5, 2000).tolist()

    def cost(x):
        stock = order = total = 0.0
        for demand in demands:
            stock += order
            order = min(max(x[0] - stock, 0), x[1])
            lost, stock = max(demand - stock, 0), max(stock - demand, 0)
            total += stock + 6 * lost
        return total / len(demands)

    result = bi.minimize(cost, [15.0, 15.0], bounds=[(0, 100)] * 2)
    assert result.proven and result.fun == approx(11.16686, rel=1e-5)


def test_other_methods_still_get_a_long_loops_operators():
    job = jobs.egarch(230)
    assert bi.encode(job.objective, n=5).operators.count >= 229
