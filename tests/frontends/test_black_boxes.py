"""Functions that show nothing but their values, and perhaps a gradient."""

import itertools
import json

import numpy as np
import pytest
import scipy.optimize
from pytest import approx
from scipy import stats
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

import branchinfo as bi
from branchinfo.cli import main
from models import reaches

RNG = np.random.default_rng(0)
M = np.random.default_rng(2).normal(size=(4, 5, 5))


def compiled(function):
    return lambda x, *arguments: function(np.frombuffer(x.tobytes()), *arguments)


def test_the_message_names_the_users_line_and_the_library():
    def likelihood(p):
        return -stats.norm.logpdf([1, 2, 6], loc=p[0]).sum()

    result = bi.minimize(likelihood, [0])
    assert result.x == approx([3]) and (result.encoding, result.proven) == ("black box", False)
    assert __file__ in result.message and "return -stats.norm.logpdf" in result.message
    assert "scipy.stats" in result.message and "site-packages" not in result.message


def test_every_call_is_counted_and_within_the_bounds():
    calls = []

    @compiled
    def function(x):
        calls.append(x)
        return np.sqrt(x[0]) + abs(x[1] - 3) + (x[2] - 0.5) ** 2 + x[3]

    bounds = np.array([(1, 2), (0, 2), (0, 1), (4, 4)])
    result = bi.minimize(function, [2, 0, 0, 4], bounds=bounds)
    reaches(result, 6)
    assert (bounds[:, 0] <= calls).all() and (calls <= bounds[:, 1]).all()
    assert 0.7 * len(calls) < result.nfev < 1.3 * len(calls)


@pytest.mark.parametrize("method", ["auto", "branch-sqp", "qn", "barrier+branch"])
@pytest.mark.parametrize("jac", [None, "2-point", rosen_der, True])
def test_a_smooth_one_by_any_method(method, jac):
    function = compiled(lambda x: (rosen(x), rosen_der(x)) if jac is True else rosen(x))
    result = bi.minimize(function, np.zeros(3), jac=jac, method=method)
    reaches(result, 0)
    assert (result.nfev < 300) or jac in (None, "2-point")


def test_scipy_passes_its_gradient_on():
    function = compiled(lambda x, c: (abs(x - c).sum(), np.sign(x - c)))
    result = scipy.optimize.minimize(function, [5, 1], (2,), bi.augment("auto"), jac=True)
    reaches(result, 0)
    assert "would help" not in result.message


@pytest.mark.parametrize("has_jac", [False, True])
def test_black_box_constraints(has_jac):
    """Hock and Schittkowski's problem 71."""
    product = {"type": "ineq", "fun": compiled(lambda x: x.prod() - 25)}
    product |= {"jac": lambda x: x.prod() / x} if has_jac else {}
    sphere = NonlinearConstraint(
        compiled(lambda x: x @ x), 40, 40, (lambda x: 2 * x) if has_jac else "2-point"
    )
    objective = compiled(lambda x: x[0] * x[3] * x[:3].sum() + x[2])
    result = bi.minimize(
        objective, [1, 5, 5, 1], bounds=[(1, 5)] * 4, constraints=[product, sphere]
    )
    reaches(result, 17.0140173)
    assert result.nit < 20 and result.lam_g == approx([-0.55229, 0.16147], abs=1e-4)


def test_a_black_box_constraint_with_kinks():
    cube = {"type": "ineq", "fun": compiled(lambda x: 1 - abs(x).max())}
    reaches(bi.minimize(lambda x: -x.sum(), np.zeros(3), constraints=cube), -3)


def test_differences_do_not_mix_two_branches():
    encoder = bi.encode(compiled(lambda x: max(x[0] + 5 * x[1], 3 * x[0] - x[1])), n=2)
    for offset in (0, 1e-12, -1e-9, 3e-7):
        gradient = encoder.gradient(encoder.evaluate(np.array([3, 1 + offset])))
        assert gradient in (approx([1, 5], rel=1e-4), approx([3, -1], rel=1e-4))
    assert not bi.certify(compiled(np.max), [1, 1, 1]).is_stationary


@pytest.mark.parametrize("rounded", [np.float32, lambda value: float(f"{value:.6g}")])
def test_coarse_values_do_not_pass_for_a_plateau(rounded):
    result = bi.minimize(compiled(lambda x: rounded(((x - 1.3) ** 2).sum() + 1)), np.zeros(3))
    assert result.x == approx(1.3, abs=3e-3) and "correct digits" in result.message


SPECTRAL = {
    "eigenvalue": lambda X: np.linalg.eigvalsh(X + X.T)[-1],
    "with vectors": lambda X: np.linalg.eigh(X + X.T)[0].max(),
    "singular value": lambda X: np.linalg.norm(X[:3], 2),
    "nuclear norm": lambda X: np.linalg.svd(X, compute_uv=False).sum(),
    "radius": lambda X: max(abs(np.linalg.eigvals(X))),
    "abscissa": lambda X: np.linalg.eig(X + np.diag([0, 9, 18, 27, 36]))[0].real.max() / 20,
}


@pytest.mark.parametrize("name", SPECTRAL)
def test_spectral_functions_have_exact_gradients(name):
    def function(x):
        return SPECTRAL[name](M[0] + np.tensordot(x, M[1:], 1)) + x @ x / 10

    exact, differenced = (
        bi.minimize(function, np.zeros(3)),
        bi.minimize(compiled(function), np.zeros(3)),
    )
    reaches(exact, differenced.fun)
    assert differenced.success and 3 * exact.nfev < differenced.nfev
    assert "gradient is exact" in exact.message


def test_an_unbounded_slope_does_not_hide_a_gentle_one():
    """The valley's floor is that of a double eigenvalue, and falls with the slope 1e-3."""

    def function(x):
        return np.sqrt(abs(x[0] - x[1] ** 2)) + 1e-3 * x[1]

    assert not bi.certify(compiled(function), [1, 1]).is_stationary


@pytest.mark.parametrize(
    ("function", "jac", "message"),
    [
        (lambda x: x @ x + RNG.normal(), None, "random numbers or state that changes"),
        (lambda x, n=itertools.count(): x @ x + next(n), None, "gave 2 and later 3"),  # noqa: B008
        (lambda x: {}["price"], None, r"(?s)KeyError: 'price'.*line \d+"),
        (
            compiled(rosen),
            lambda x: -rosen_der(x + 1),
            "jac of the objective is not its derivative",
        ),
        (compiled(rosen), lambda x: 0 * x, "not its derivative"),
        (compiled(rosen), lambda x: x[:1], "must give 2 numbers"),
        (compiled(rosen), lambda x: 1 / 0, "the jac of the objective raised ZeroDivisionError"),
        (compiled(rosen), True, r"must return \(value, gradient\)"),
        (compiled(rosen), 3, "jac must be a function"),
    ],
)
def test_the_cause_is_named(function, jac, message):
    with pytest.raises(bi.ModelError, match=message):
        bi.minimize(function, [1.0, 1.0] if jac is None else [0.0, 2.0], jac=jac)


def test_values_that_change_during_the_solve_are_no_success():
    calls = itertools.count()
    result = bi.minimize(compiled(lambda x: rosen(x) + (next(calls) > 60)), [0.0, 0.0])
    assert result.status == bi.Status.FAILED and "state that changes" in result.message


def test_an_error_on_the_way_is_passed_over_and_reported():
    @compiled
    def simulate(x):
        if x[0] < 0.5:
            raise RuntimeError("the mesh broke")
        return (x[0] - centre) ** 2

    centre = 0.6
    result = bi.minimize(simulate, [1.2])
    reaches(result, 0)
    assert "RuntimeError: the mesh broke" in result.message
    centre = 0.0
    result = bi.minimize(simulate, [1.2])
    assert not result.success and result.x == approx([0.5], abs=1e-3)
    assert "RuntimeError: the mesh broke" in result.message


def test_an_interrupted_black_box_keeps_its_best_point():
    calls = itertools.count()

    @compiled
    def function(x):
        if next(calls) == 150:
            raise KeyboardInterrupt
        return rosen(x)

    for bounds in (None, [(-5, 5)] * 4):
        result, calls = bi.minimize(function, np.zeros(4), bounds=bounds), itertools.count()
        assert result.status == bi.Status.INTERRUPTED and result.fun < 3


def test_the_level_is_in_the_json(tmp_path, capsys):
    (tmp_path / "m.py").write_text(
        "from scipy import stats\nf = lambda x: -stats.norm.pdf(x[0], 1)"
    )
    assert main(["solve", f"{tmp_path}/m.py:f", "--x0", "0", "--json", "--quiet"]) == 0
    assert json.loads(capsys.readouterr().out)["encoding"] == "black box"


def test_a_study_takes_every_level():
    models = {
        "sorts": lambda x: np.sort(abs(x - [1, 2, 3]))[-2:].sum(),
        "decides": lambda x: sum(sorted(abs(x - [1, 2, 3]))[-2:]),
        "hides": lambda x: abs(np.frombuffer(x.tobytes()) - [1, 2, 3]).sum(),
    }
    problems = [bi.problems.Problem(name, f, np.zeros(3), optimum=0) for name, f in models.items()]
    records = bi.compare(problems, ["auto"], workers=1).runs
    assert [record.fun for record in records] == approx([0, 0, 0], abs=1e-5)


@pytest.mark.parametrize("size", [1e-4, 1e-7, 1e-10])
def test_a_variable_far_below_one(size):
    times = np.linspace(0, 5 * size, 30)
    seen = 3 * np.exp(-times / size)

    def misfit(p):
        return ((p[0] * stats.expon.sf(times, scale=p[1]) - seen) ** 2).sum()

    start = [1, 2.5 * size]
    result = bi.minimize(misfit, start)
    assert result.success and result.x / [3, size] == approx([1, 1], rel=1e-4)
    assert not bi.certify(misfit, start).is_stationary


def test_a_saddle_is_left():
    reaches(bi.minimize(compiled(lambda x: (x.prod() - 1) ** 2), [0, 0]), 0)


def test_paths_with_no_slope_give_way_to_differences():
    def misfit(x):
        low, high = 0, 10
        while high - low > 1e-9:
            middle = (low + high) / 2
            low, high = (low, middle) if middle**3 + middle > x[0] else (middle, high)
        return (low - 2) ** 2

    result = bi.minimize(misfit, [3])
    assert result.encoding == "black box" and result.x == approx([10], abs=1e-3)


def test_a_rounded_value_is_followed_down_its_staircase():
    result = bi.minimize(lambda x: np.round(np.abs(x - [1, 2]).sum(), 4), [5.3, -3.1])
    assert result.fun < 0.02 and "Rounding hides the slope" in result.message


def test_randomness_that_the_start_does_not_show():
    demand = np.random.default_rng(0).poisson
    result = bi.minimize(
        lambda x: 3 * x[0] - 5 * np.minimum(x[0], demand(20, 1000)).mean(), [1], bounds=[(0, 100)]
    )
    assert not result.success and "random numbers" in result.message
