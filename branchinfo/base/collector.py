"""Pause Python's cycle collector while a long graph is made of small objects that have no cycles.

It would scan the whole program's objects every few thousand nodes, which doubles the time.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Meanwhile no cycles are collected. It can decorate a function too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
