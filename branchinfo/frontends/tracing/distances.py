"""SciPy's tables of distances between points, as norms of their differences."""

from typing import Any

import numpy as np
from scipy.spatial import distance

from branchinfo.frontends.tracing.array import Traced, numbers_of, operand
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import refusal

_ORDERS = {"euclidean": 2, "cityblock": 1, "chebyshev": np.inf}


def _lengths(differences: Any, metric: Any, p: float = 2) -> Any:
    if metric == "sqeuclidean":
        return (differences**2).sum(-1)
    if metric != "minkowski" and metric not in _ORDERS:
        raise refusal(f"The metric {metric!r}")
    return np.linalg.norm(differences, _ORDERS.get(metric, p), axis=-1)


@handles(distance.pdist, role=Role.RESULT)
def _pdist(X: Any, metric: Any = "euclidean", **order: float) -> Any:
    first, second = np.triu_indices(len(points := operand(X)), 1)
    return _lengths(points[first] - points[second], metric, **order)


@handles(distance.cdist, role=Role.RESULT)
def _cdist(XA: Any, XB: Any, metric: Any = "euclidean", **order: float) -> Any:
    return _lengths(operand(XA)[:, None, :] - operand(XB)[None, :, :], metric, **order)


@handles(distance.squareform, role=Role.RESULT)
def _squareform(X: Traced, checks: bool = True) -> Any:
    if X.ndim == 2:
        return X[np.triu_indices(len(X), 1)]
    zero = numbers_of(0.0, X.tape)
    return X.like(distance.squareform(X.numbers - zero) + zero)
