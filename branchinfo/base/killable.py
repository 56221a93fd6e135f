"""Call a compiled solver that cannot be interrupted in a process of its own, which can be ended.

PIQP and Clarabel hold Python's lock, and see neither the time limit nor Ctrl-C.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")

#: The seconds between two looks at the clock.
POLL = 0.02
_CHILD = (
    "import os, pickle, sys; replies = os.fdopen(os.dup(1), 'wb'); os.dup2(2, 1); "
    "function, arguments = pickle.load(sys.stdin.buffer); "
    "pickle.dump(function(*arguments), replies); replies.close()"
)


def killable(check: Callable[[], object], function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, given up if `check` raises. Starting a process takes half a second.

    If there can be none, as in a frozen program, or if it fails, the call is made here.
    """
    if getattr(sys, "frozen", False) or not sys.executable:
        return function(*arguments)
    folders = (entry for entry in sys.path if isinstance(entry, str))  # Imports skip the others.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    request = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
    try:
        child = subprocess.Popen([sys.executable, "-c", _CHILD], env=environment, **pipes)
    except OSError:
        return function(*arguments)
    with ThreadPoolExecutor(1) as waiter:
        try:
            reply = waiter.submit(child.communicate, request)
            while not wait([reply], POLL).done:
                check()
        finally:
            if child.poll() is None:
                child.kill()
    return pickle.loads(reply.result()[0]) if child.returncode == 0 else function(*arguments)
