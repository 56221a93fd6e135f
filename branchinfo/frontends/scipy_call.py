"""What `scipy.optimize.minimize` passes to a custom method, put into our terms."""

import inspect
from collections.abc import Callable

from branchinfo.result import Result

Callback = Callable[[Result], object]


def scipy_callback(callback: Callable[..., object]) -> Callback:
    """SciPy passes the result to a parameter named `intermediate_result`, and otherwise x."""
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        takes_result = False
    if takes_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
