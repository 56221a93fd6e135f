"""Complex numbers, transforms, distances, a matrix as x0, and `if` on both arms."""

import numpy as np
import pytest
from pytest import approx
from scipy import fft
from scipy.optimize import Bounds, LinearConstraint
from scipy.spatial.distance import cdist, pdist, squareform

import branchinfo as bi
from models import graph_of

RNG = np.random.default_rng(0)
C = RNG.normal(size=(3, 3)) + 1j * RNG.normal(size=(3, 3))
POINTS = RNG.normal(size=(4, 2))

OF_COMPLEX = """z * C[0]; C[0] / z; z / C[0]
z / z[::-1]; z / abs(z); 2 - z; -z; z.conj(); z**3; z**-2
z**0.5; np.sqrt(z); 2**z; np.exp(z); np.log(z); np.log10(z); np.square(z); C @ z; z @ C; z @ z
np.vdot(z, C[0]); np.outer(z, z).T; z.sum(); np.mean(z); np.cumsum(z); np.convolve(z, C[0])
np.concatenate([z, C[0], z.real]); np.stack([z, z]).reshape(3, 2); np.where(z.real > 0, z, 1j)
np.polyval(C[0], z); np.polyval(z.real, 2j); np.angle(z); np.linalg.norm(z); np.linalg.norm(z, 1)
np.linalg.solve(C + np.diag(z), z); np.fft.fft(z); np.fft.ifft(z, 5); fft.fft(z.real, norm="ortho")
np.fft.rfft(z.imag, 8); np.fft.irfft(z); fft.ifft(np.outer(z, z), axis=0); 1j * z[0].real + 2"""


@pytest.mark.parametrize("formula", OF_COMPLEX.replace("\n", "; ").split("; "))
def test_complex_arithmetic_is_a_graph(formula):
    scope = globals() | {"fft": fft}
    exec(
        f"def function(x):\n z = x[:3] + 1j * x[3:]\n w = {formula}\n"
        " return np.concatenate([np.ravel(np.real(w)), np.ravel(np.imag(w)), np.ravel(abs(w))])",
        scope,
    )
    start, other = RNG.normal(size=(2, 6))
    assert graph_of(scope["function"], start)(other) == approx(scope["function"](other))


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock", "chebyshev"])
def test_distances_are_a_graph(metric):
    def function(x):
        own = x.reshape(3, 2)
        tables = squareform(pdist(own, metric)), cdist(POINTS, own, metric=metric)
        return np.concatenate([*map(np.ravel, tables), pdist(own, "minkowski", p=3)])

    start, other = RNG.normal(size=(2, 6))
    assert graph_of(function, start)(other) == approx(function(other))


@pytest.mark.parametrize("encoding", ["graph", "paths", "black box"])
def test_a_matrix_start_gives_the_function_and_the_result_its_shape(encoding):
    wanted, seen = np.arange(6.0).reshape(2, 3), set()
    limits = [
        {"type": "ineq", "fun": lambda X: 3 - X[1, 0:2].sum() / 2},
        LinearConstraint(np.eye(6)[1], 2, np.inf),
    ]
    result = bi.minimize(
        lambda X: ((X - wanted) ** 2).sum(),
        np.zeros((2, 3)),
        bounds=Bounds(-1, [[9, 9, 1], [9, 9, 9]]),
        constraints=limits,
        callback=lambda state: seen.add(state.x.shape),
        encoding=encoding,
    )
    assert result.success and result.x == approx(np.array([[0, 2, 1], [2.5, 3.5, 5]]), abs=1e-4)
    assert seen == {(2, 3)}


def test_a_result_with_a_matrix_is_a_start_and_can_be_certified():
    def cost(X):
        return abs(X - POINTS).sum()

    first = bi.minimize(cost, np.zeros((4, 2)))
    assert bi.minimize(cost, first).x == approx(POINTS, abs=1e-6)
    assert bi.certify(cost, POINTS).proven


def assigning(x):
    total, on, kept = 0.0, False, np.zeros(len(x))
    for k, u in enumerate(x):
        if not on and (u > 0.5 or -1 < u < -0.5):
            on, gain = True, 2.0
        elif u <= 0:
            on = False
            kept[k] = u * u
        else:
            total += u
        level = total if on else -1
        if level > 1:
            level = 1
        elif level < u - 3:
            level = u - 3
        total += level + (gain if k < 0 else 0)
    return total + kept.sum()


def test_ifs_that_only_assign_give_the_whole_function():
    graph = graph_of(assigning, np.linspace(-1, 1, 7), "paths")
    for x in RNG.normal(size=(200, 7)):
        assert graph(x) == approx(assigning(x))
