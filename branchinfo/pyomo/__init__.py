"""Pyomo support. Importing this registers the solver "branchinfo" with both of its factories."""

from branchinfo.base.errors import import_extra

import_extra("pyomo.environ", "pyomo")

from branchinfo.pyomo import contrib as _contrib  # noqa: E402, F401
from branchinfo.pyomo import solver as _solver  # noqa: E402, F401
from branchinfo.pyomo.functions import maximum, minimum, piecewise_linear  # noqa: E402

__all__ = ["maximum", "minimum", "piecewise_linear"]
