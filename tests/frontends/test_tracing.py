"""Traced NumPy expressions agree with NumPy, and what cannot be traced is explained."""

import builtins
import functools
import math
import re
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import array, zeros
from scipy import sparse, special
from scipy.optimize import rosen

import branchinfo as bi
from branchinfo.frontends.dispatch import describe
from models import graph_of, reading_of

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(4, 6)), RNG.normal(size=(3, 5))
S = sparse.random(5, 6, 0.4, format="csr", random_state=0)
GRID = np.linspace(-1, 1, 6)
TABLE = ca.interpolant("table", "linear", [GRID], GRID**2)


def assert_traced(function, n=6):
    """The trace is made at one point and compared at others."""
    graph = graph_of(function, np.ones(n))
    for point in np.random.default_rng(1).normal(size=(4, n)):
        with np.errstate(all="ignore"):
            expected = np.asarray(function(point.copy()), dtype=float).ravel()
        np.testing.assert_allclose(graph(point), expected, rtol=1e-9, atol=1e-10)


EXPRESSIONS = """
A @ x; x @ A.T; A.dot(x); A.T.dot(A.dot(x)); np.dot(A, x); x.dot(x); x @ x; A[0] @ x; np.dot(2, x)
S @ x; x @ S.T; S.dot(x); S * x; sparse.csr_array(S) @ x; S.tocoo() @ np.outer(x, x[:2])
x.reshape(2, 3) @ B; B.T @ x.reshape(3, 2); x.reshape(2, 3) @ x.reshape(3, 2); np.eye(6) @ x
x.reshape(2, 1, 3) @ B; A.reshape(2, 4, 3) @ x.reshape(2, 3, 1); x[:2] @ x.reshape(2, 3)
np.inner(A, x); np.vdot(x, x); np.tensordot(A.reshape(4, 2, 3), x.reshape(2, 3))
np.einsum("ij,j", A, x); np.einsum("ij,kj->ik", x.reshape(2, 3), B.T); np.trace(np.outer(x, x))
np.convolve(x, [1, -2, 3, 4]); np.convolve(GRID[:4], x, "same"); np.convolve(x, x[:2], "valid")
np.linalg.solve(A[:, :4], x[:4]); np.linalg.inv(np.diag(x[:2] ** 2 + 1) + [[0, 1], [0, 0]])
x[::-2]; x[[0, 0, 3]]; x[GRID > 0]; x[-1]; x[None, :, None]; x.reshape(2, 3)[:, 1]; x[:0].sum()
x.reshape(2, 3).T; x.reshape((3, 2), order="F"); x.reshape(2, 3).flatten("F"); np.roll(x, 2)
np.tile(x, (2, 1)); np.repeat(x, 2); np.flip(x); np.split(x, 2)[1]; np.diag(x); np.triu(A * x)
np.pad(x, 1); np.pad(x, 2, "edge"); np.append(x, 1); np.insert(x, 1, 7); np.delete(x, 0)
np.concatenate([[1], x, 2 * x]); np.stack([x, GRID], axis=1); np.hstack([x[0], 1, x])
np.vstack([A, x]); np.column_stack([x, x]); np.block([[x[0], 1], [2, x[1]]]); np.r_[0, x, 1:3]
np.c_[x, GRID]; np.full(3, x[0]); np.ones_like(x) * x; np.full_like(x, x[1]); np.atleast_2d(x)
A * x; x[:, None] - x; 2 - x; 2 / x; 2**x; x**3; abs(x) ** 1.5; x**-2; abs(x) ** x; +x; x % 0.7
x // 0.3; np.sqrt(x); np.log(x); np.log1p(x); np.log10(x); np.log2(x); np.exp2(x); np.expm1(x)
np.sin(x) * np.cos(x) + np.tan(x); np.sinh(x) + np.cosh(x) * np.tanh(x); np.arcsin(x); np.cbrt(x)
np.arccos(x); np.arctan(x); np.arctan2(x, GRID); np.arcsinh(x); np.arccosh(x); np.arctanh(x)
np.hypot(x, 2); np.sign(x); np.copysign(2, x); np.floor(x); np.trunc(3 * x); np.fabs(x); np.sinc(x)
np.logaddexp(0, 2000 * x); special.expit(x); special.erf(x); special.huber(0.5, x)
special.logsumexp(x); special.logsumexp(A * x, axis=0); x[:0] + x[0]
np.maximum(x, 0); np.minimum(A, x); np.fmax(np.sqrt(x), 0.5); np.maximum(np.sqrt(x), 0.5)
np.log(x).max(); np.nanmin(np.log(np.r_[x, 1])); np.max(x, initial=1); x.min(); np.ptp(x)
(A * x).max(axis=0); (A * x).min(1); np.amax(A * x, axis=-1, keepdims=True); x[:, None].max(1)
(A * x).sum(0); np.sum(A * x, axis=1); (A * x).reshape(2, 3, 4).sum((0, 2)); (A * x).mean(0)
x.mean(); x.var(ddof=1); np.std(A * x, axis=1); x.prod(); np.prod(A * x, 1); x.cumsum()
np.cumsum(A * x, axis=1); np.cumprod(x); np.maximum.accumulate(x); np.average(x, weights=GRID + 2)
np.maximum.reduce([x, -x, GRID]); np.subtract.outer(x, GRID); np.add.reduce(A * x)
np.linalg.norm(x); np.linalg.norm(x, 1); np.linalg.norm(x, np.inf); np.linalg.norm(x, 3)
np.linalg.norm(A * x, axis=1); np.linalg.norm(A * x, ord=1); np.linalg.norm(A * x, np.inf)
np.linalg.norm(A * x, "fro"); np.linalg.norm(A * x, 1, axis=0); np.linalg.norm([x[0], 1])
np.diff(x); np.diff(x, 2); np.diff(A * x, axis=0); np.diff(x, prepend=0); np.polyval(x, GRID)
np.where(x > 0, x, 0); np.where(GRID > 0, x, 1); np.where((x > 0) & ~(x >= 1) | (x < -1), 1, A)
np.where(x[0] > 0, x, -x); np.where(x > 0, np.sqrt(x), 0); (x > 0) * x; (x > 0) + (x > 1)
(x > 0).sum(); (x <= 0).astype(int); (x > 0).any(); (x > -1).all(); np.heaviside(x, 0.5)
np.select([x < 0, x < 1], [-x, x**2], 1); np.piecewise(x, [x < 0], [lambda u: -u, 2])
np.clip(x, -0.5, 0.5); x.clip(0); np.clip(x, None, GRID); np.clip(0, x, np.inf)
np.interp(x, GRID, GRID**2); np.interp([-2, 0.1, 0.5], GRID, x)
np.array([x[0], 1, x[1] ** 2]); np.array([[x[0], 1], [2, x[1]]]).max(axis=1); array([x, -x]).min()
np.max([x[0], x[1], 0]); np.exp(np.array([x[0], 1.0])); np.asarray(x, dtype=float); np.abs([*x])
np.array(x).max(); np.maximum(np.array([x[0], x[1]]), 0); np.sum([u**2 for u in x]); [x[0], 2]
max(x); max(x[0], x[1], 0); min(abs(u) for u in x); sum(x); sum(u * u for u in x); sum(A * x)
float(x @ x); np.float64(x[0]); math.exp(x[0]) + math.sqrt(2); math.atan2(x[0], 2); x.sum().item()
np.kron(x, [1, 2]); np.cross(x[:3], x[3:]); np.ediff1d(x); x if np.isfinite(x).all() else 0
x.astype(float); x.tolist()[2]; ca.fabs(x[0]) + TABLE(x[1]); rosen(x); x * max(2, 3) * float("2")
"""


@pytest.mark.parametrize("text", EXPRESSIONS.replace("\n", "; ").strip("; ").split("; "))
def test_an_expression_matches_numpy(text):
    names = {"array": array, "math": math, "rosen": rosen, "special": special}
    assert_traced(eval(f"lambda x: {text}", globals() | names))


UNARY = [
    *(np.abs, np.sin, np.tanh, np.negative, np.transpose, np.ravel, np.flip, np.cumsum),
    lambda a: np.clip(a, -0.5, 1),
    lambda a: a[..., ::2],
    lambda a: a[:, None] if a.ndim < 3 else a[0],
    lambda a: a.max(axis=0, keepdims=True),
    lambda a: a.min(axis=-1, keepdims=True),
    lambda a: a.mean(axis=-1, keepdims=True),
    lambda a: np.linalg.norm(a, axis=0, keepdims=True),
    lambda a: np.diff(a, append=1),
    lambda a: a @ np.cos(np.arange(3 * a.shape[-1])).reshape(-1, 3),
    lambda a: a.reshape(2, -1, order="F") if a.size % 2 == 0 else a,
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.maximum, np.minimum, np.hypot),
    lambda a, b: np.where(a > b + 0.1, a, -b),
    lambda a, b: np.concatenate([a.ravel(), b.ravel()]),
]


def combined(operation, left, right):
    def function(x):
        a, b = left(x), right(x)
        fits = all(1 in pair or pair[0] == pair[1] for pair in zip(a.shape[::-1], b.shape[::-1]))  # noqa: B905
        return operation(a, b) if fits else operation(a.reshape(-1, 1), b.ravel()[:3])

    return function


FUNCTIONS = st.recursive(
    st.sampled_from([lambda x: x, lambda x: x.reshape(2, 3), lambda x: x[1:4], lambda x: A * x]),
    lambda inner: (
        st.builds(lambda f, g: lambda x: f(g(x)), st.sampled_from(UNARY), inner)
        | st.builds(combined, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(FUNCTIONS)
def test_random_expressions_match_numpy_when_traced_and_when_encoded(function):
    assert_traced(function)
    point = np.random.default_rng(2).normal(size=6)
    encoder = bi.encode(lambda x: np.cos(function(x)).sum(), n=6)
    assert encoder.evaluate(point).value == pytest.approx(np.cos(function(point)).sum(), abs=1e-9)


def test_assignment_follows_numpy_for_views_copies_and_scalars():
    def function(x):
        y, first = x.copy(), x[0]
        tail, picked = y[1:], y[[0, 1]]
        tail *= 2
        picked += 1
        first += 5
        y[y < 0] = 0
        filled, shifted = zeros((2, 6)), GRID.copy()
        for i in range(6):
            filled[0, i] = np.abs(y[i] - i)
        filled[1] += x
        shifted -= x
        return np.concatenate([x, y, picked, [first], filled.max(axis=0), shifted])

    assert_traced(function)


def test_an_allocated_array_of_constants_acts_as_a_plain_one():
    def function(x):
        weights = np.zeros((6, 6))
        np.fill_diagonal(weights, 2)
        weights[0, 1] = 1
        assert weights[0, 0] > 0 and np.linalg.det(weights) > 0 and isinstance(2.0, float)
        return sparse.csr_matrix(weights) @ x + np.zeros(6, dtype=int).argmax()

    assert_traced(function)


def test_literal_arrays_can_be_filled_and_x_is_an_array():
    def function(x):
        assert isinstance(x, np.ndarray)
        matrix, vector = np.eye(2), np.array([0.0, 1.0])
        matrix[0, 1], vector[0] = x[0], x[1]
        return matrix @ vector

    assert_traced(function)


def test_code_that_needs_a_real_array_is_traced_as_it_is():
    assert_traced(lambda x: x * len(memoryview(np.ones(3))))


def worst(a, b):
    return np.max([a, b])


@dataclass(frozen=True)
class Model:
    matrix: np.ndarray

    def residuals(self, x):
        return np.array([row @ x for row in self.matrix])

    def __call__(self, x, shift=0):
        import numpy

        return worst(self.residuals(x).max(), numpy.array([x[0], shift]).max())


@pytest.mark.parametrize(
    "function",
    [Model(A), Model(A).residuals, functools.partial(Model(A), shift=2), lambda x: worst(*x[:2])],
)
def test_helpers_methods_and_local_imports_are_traced(function):
    assert_traced(function)


def test_tracing_changes_nothing_outside():
    spaces = globals(), vars(builtins), vars(np), vars(Model)
    before = [dict(space) for space in spaces]
    bi.encode(Model(A), n=6)
    for then, now in zip(before, spaces, strict=True):
        assert [name for name in then if now[name] is not then[name]] == []


def test_vector_operations_stay_vector_nodes():
    def nodes(n):
        matrix = sparse.eye(n, format="csr")
        graph = describe(lambda x: np.abs(matrix @ x).sum() + np.diff(x).max(), np.ones(n)).graph
        return graph.n_instructions()

    assert nodes(10) == nodes(10_000) < 25


def fill(x):
    values = GRID.copy()
    values[0] = x[0]
    return values.sum()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 1j * x[0], "Complex values are not supported"),
        (lambda x: x**2, "must be a scalar.*6 entries"),
        (lambda x: (x @ x, 2 * x), "No gradient is needed"),
        (lambda x: None, "must return a number"),
        (lambda x: x[7], r"size 6.*IndexError.*x\[7\]"),
        (lambda x: x @ x + RNG.normal(), "At the start.*random"),
    ],
)
def test_what_is_no_real_function_is_explained(function, message):
    with pytest.raises(bi.ModelError, match=f"(?s){message}"):
        bi.minimize(function, np.ones(6))


@pytest.mark.parametrize(
    ("function", "level", "message"),
    [
        (lambda x: x[0] if x[0] > 0 else 0, "paths", r"x\[0\] if x.*np\.where"),
        (lambda x: sorted(x)[0], "paths", r"sorted.*np\.sort"),
        (lambda x: x[np.argmax(x * x)], "paths", r"argmax.*an index can depend on x only"),
        (lambda x: np.linalg.det(np.diag(x)), "black box", "det cannot be traced"),
        (lambda x: special.digamma(x).sum(), "black box", "psi cannot be traced"),
        (fill, "black box", r"values\[0\] = x\[0\].*np\.zeros_like"),
        (lambda x: np.abs(np.tan(1j * x)).sum(), "black box", "tan of complex values"),
    ],
)
def test_what_is_no_graph_is_explained(function, level, message):
    reading = reading_of(function, np.linspace(1, 2, 6))
    assert reading.form.level == level and re.search(f"(?s){message}", reading.reason)


def test_a_trace_that_is_wrong_at_the_answer_is_given_up():
    def function(x):
        return abs(x[0]) + (
            3 * max(0.5 - x[0], 0) if x.dtype == float and type(x) is np.ndarray else 0
        )

    result = bi.minimize(function, [1.0])
    assert result.success and result.encoding != "graph"
    assert result.fun == pytest.approx(0.5) and "At the answer" in result.message


def test_a_maximum_does_not_leave_the_domain_of_an_arm():
    result = bi.minimize(lambda x: np.max(-np.log(x)) + 10 * x.sum(), [5.0, 0.2])
    assert result.success, result.message
    assert result.x == pytest.approx([0.05, 0.05], abs=1e-6)
