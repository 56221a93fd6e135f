"""Series and DataFrames in functions, and as starts and bounds."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint

import branchinfo as bi
from models import graph_of, reaches

RNG = np.random.default_rng(0)
R = pd.DataFrame(RNG.normal(size=(9, 3)), list("ihgfedcba"), list("uvw"))
GAPS = R.mask(RNG.random(R.shape) < 0.15)
Y = pd.Series(RNG.normal(size=8), list("abcdefgz"))

EXPRESSIONS = """
R @ x; R.dot(x); x @ R.T; R.values.dot(x); R.to_numpy() @ x; np.dot(R, x); R.mean().dot(x)
x @ R.cov() @ x; (R * x).sum(axis=1); (x * R).mean(); R.mul(x).std()
R.mul(R @ x, axis=0).var(axis=1); R.u * x[0] - R.v; (R @ x - Y).abs().sum(); (Y - R @ x).mean()
(R @ x).sub(Y).max(); (R @ x).std(); np.std(R @ x); len(R @ x); (GAPS * x).sum(axis=1)
(GAPS * x).mean(); (GAPS.u * x[0]).fillna(2); (GAPS.v - x[0]).cumsum().dropna()
np.sum((GAPS.u - x[0]) ** 2); np.maximum(R @ x, 0); np.maximum(R.u, x[0])
np.where(R @ x > 0, R.u, 1); (R @ x).clip(lower=0); (R @ x).where(R.u > 0, 0)
(R @ x).diff().abs().sum(); (R @ x).shift(1, fill_value=0)
((c := (1 + R @ x / 9).cumprod()) / c.cummax() - 1).min(); (R @ x).pct_change().iloc[1:]
(R @ x).loc["c"]; (R @ x).quantile(0.3); (R @ x).median(); (R @ x).nlargest(2).mean()
(r := R @ x)[r > r.min()].std(); (r := R @ x)[r < r.quantile(0.3)].mean(); (R @ x)[R.u > 0].sum()
(R * x)["v"]; (R * x).w; sum(R @ x); (R @ x) @ R.u[::-1]; R.T @ (R @ x); max(R @ x)
np.asarray(R @ x); (R @ x).values; (GAPS.u > x[0]).sum()
R.apply(lambda row: max(row.u * x[0], row.v), axis=1).sum(); R.u[R @ x > 0].sum()
"""


@pytest.mark.parametrize("text", EXPRESSIONS.strip().replace("\n", "; ").split("; "))
def test_an_expression_is_a_graph_with_its_values(text):
    function = eval(f"lambda x: {text}")
    graph = graph_of(function, [0.3, -0.2, 1])
    for x in np.random.default_rng(1).normal(size=(4, 3)):
        assert graph(x) == approx(np.ravel(function(x)).astype(float), rel=1e-10)


def test_columns_that_the_function_adds():
    table = pd.DataFrame({"a": [1.0, 2, 3, 4], "y": [1, 3, 3, np.nan]})

    def error(w):
        table["fit"] = w[0] * table["a"]
        table["error"] = (table.fit - table.y).abs()
        return table["error"].mean()

    result = bi.minimize(error, [0])
    reaches(result, 1 / 3)
    assert result.proven and type(table) is pd.DataFrame and set(table.dtypes) == {np.dtype(float)}


def test_what_only_pandas_can_do_is_a_black_box():
    groups = list("aabbbccaa")
    result = bi.minimize(lambda x: (R.u - x[0]).abs().groupby(groups).mean().sum(), [0])
    assert result.success and result.encoding == "black box" and "groupby" in result.message


def test_starts_bounds_and_constraints():
    start = pd.Series([0.0, 0, 0], list("uvw"))
    limits = pd.DataFrame({"low": [-3, -2, -1], "high": [1, 2, 3]}, list("wvu"))
    assert bi.minimize(np.sum, start, bounds=limits).x == approx([-1, -2, -3])
    assert bi.minimize(np.sum, start.to_frame(), bounds=Bounds(limits.low)).x == approx(
        [-3, -2, -1]
    )
    pairs = pd.Series([(1, None), (2, 3), (None, 0)])
    assert bi.minimize(lambda x: abs(x).sum(), start, bounds=pairs).x == approx([1, 2, 0], abs=1e-7)
    for rows in LinearConstraint(R, ub=R.u**2), {"type": "ineq", "fun": lambda x: R.u**2 - R @ x}:
        expected = bi.minimize(
            np.sum, start, constraints=LinearConstraint(R.values, ub=R.u.values**2)
        )
        reaches(bi.minimize(np.sum, start, constraints=rows), expected.fun)
