"""What `scipy.optimize.minimize` passes to a custom method, put into our terms."""

import inspect
from collections.abc import Callable
from typing import Any

from branchinfo.result import Result

Callback = Callable[[Result], object]


def without_gradient(fun: Any, jac: Any) -> Any:
    """The objective alone, where `jac=True` says that `fun` returns (value, gradient)."""
    if inspect.ismethod(jac) and type(jac.__self__).__name__ == "MemoizeJac":
        fun = fun.fun  # SciPy has wrapped it, to share each call between the two.
    elif jac is not True:
        return fun
    return lambda x, *arguments: fun(x, *arguments)[0]


def scipy_callback(callback: Callable[..., object]) -> Callback:
    """SciPy passes the result to a parameter named `intermediate_result`, and otherwise x."""
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        takes_result = False
    if takes_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
