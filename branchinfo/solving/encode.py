"""`encode`: a model's encoder, for use outside a solve."""

from typing import Any

from branchinfo.base.encoder import Encoder
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.functions.reading import GRAPH, Demand
from branchinfo.frontends.program import Program
from branchinfo.solving.oracle import Oracle


def encode(model: Any, n: int | None = None, *, p: Any = None, encoding: str = GRAPH) -> Encoder:
    """The encoder of a model's objective, which names and evaluates its branches.

    Parameters
    ----------
    model
        As for `minimize`; or the `fun` that `augment` and `compare` hand to a solver, whose encoder
        counts what is asked of it.
    n : int, optional
        The number of variables. Only a Python function needs it.
    p : array_like, optional
        The values of the model's parameters.
    encoding : str
        As for `minimize`.

    Examples
    --------
    >>> import numpy as np
    >>> encoder = encode(lambda x: np.abs(x).sum(), n=2)
    >>> point = encoder.evaluate([1.0, -2.0])
    >>> point.value, encoder.branch_value(point.code, [1.0, 2.0])
    (3.0, -1.0)
    """
    if isinstance(model, Encoder):
        return model
    if isinstance(model, Oracle):
        return model.encoder
    return Program.of(describe(model, p=p, n=n, demand=Demand(encoding))).encoder
