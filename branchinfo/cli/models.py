"""Find the problem that a command-line argument names."""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from branchinfo import problems, registry
from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.errors import ModelError
from branchinfo.frontends.casadi_models import load_function
from branchinfo.frontends.dispatch import describe, is_numpy_function
from branchinfo.problems import Problem


def load(spec: str, n: int | None = None) -> Problem:
    """A catalogue problem, `model.casadi`, or `model.py:name`, with `n` variables if it can vary.

    `name` is a model, a `Problem`, or a function of nothing or of `n` that returns one. A variable
    `x0` in the file is the start.
    """
    if spec.lower().endswith(".casadi"):
        function = load_function(spec)
        return Problem(Path(spec).stem, function, _start(function, None, n))
    if ":" not in spec and not spec.endswith(".py"):
        return problems.get(spec) if n is None else problems.get(spec, n)
    path, name, variables = _run_file(spec)
    model = _built(variables[name], path, n)
    if isinstance(model, Problem):
        return model
    return Problem(name, model, _start(model, variables.get("x0"), n))


def look_up(spec: str) -> Any:
    """The object that `file.py:name` names."""
    _, name, variables = _run_file(spec)
    return variables[name]


def _run_file(spec: str) -> tuple[str, str, dict[str, Any]]:
    """The path and the name in `file.py:name`, and the file's variables."""
    path, _, name = spec.rpartition(":")
    if spec.endswith((".py", ":")):
        raise ModelError(f"Say what to take from the file, as in {spec.rstrip(':')}:objective.")
    if not Path(path).is_file():
        raise ModelError(f"There is no file {path}.")
    # The module is listed only while it runs, so that its functions are pickled by value.
    module = ModuleType(f"<{Path(path).stem}>")
    module.__file__, variables = path, vars(module)
    sys.modules[module.__name__] = module
    try:
        with _running(path):
            exec(compile(Path(path).read_bytes(), path, "exec"), variables)
    finally:
        del sys.modules[module.__name__]
    if name not in variables:
        public = [key for key, value in variables.items() if not _is_plumbing(key, value)]
        raise ModelError(f"In {path}: {registry.unknown('name', name, public)}")
    return path, name, variables


@contextmanager
def _running(path: str) -> Iterator[None]:
    """Run a user's code as a script would, beside its own modules, but off standard output."""
    folder = str(Path(path).resolve().parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        where = f"{path}, line {frames[-1].lineno}," if frames else path
        raise ModelError(f"{where} raised {type(error).__name__}: {error}") from error


def _is_plumbing(name: str, value: Any) -> bool:
    return name.startswith("_") or inspect.ismodule(value)


def _built(model: Any, path: str, n: int | None) -> Any:
    """What a function of nothing or of `n` returns. Anything else is a model already."""
    is_builder = inspect.isfunction(model) or inspect.isclass(model)
    if not is_builder:
        return model
    parameters = inspect.signature(model).parameters
    needed = [name for name, value in parameters.items() if value.default is value.empty]
    if needed not in ([], ["n"]):
        return model
    if needed and n is None:
        raise ModelError(f"{model.__name__}(n) needs a size; give it with -n.")
    with _running(path):
        return model(n=n) if "n" in parameters and n is not None else model()


def _start(model: Any, x0: Any, n: int | None) -> Array:
    if x0 is not None and n in (None, np.size(x0)):
        return as_vector(x0, "x0")
    if is_numpy_function(model):
        if n is None:
            raise ModelError("A Python function needs a start or a size; give --x0 or -n.")
        return np.zeros(n)
    description = describe(model, n=n)
    if description.x0 is not None:
        return as_vector(description.x0, "x0")
    return np.zeros(description.n)
