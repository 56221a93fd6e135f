"""The contract between a host and the piecewise-linear model that the hook `linearise` gives it.

The model m(d) is f(x + d) - f(x) with every arm of every operator replaced by its tangent. It has
the kinks of f and none of its curvature. The host supplies the curvature, as a metric or a weight,
and asks for the step that minimises

    m(d) + |inv(F) d|^2 / 2,

where F F' is its estimate of the inverse Hessian.
"""

from branchinfo.base.factor import Factor
from branchinfo.linear_model.contract import LinearModel, Planes, Step
from branchinfo.linear_model.remainder import Remainder
from branchinfo.linear_model.safeguards import KinkWatch, correction

__all__ = ["Factor", "KinkWatch", "LinearModel", "Planes", "Remainder", "Step", "correction"]
