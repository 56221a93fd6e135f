"""Ctrl-C and the time limit, where compiled code would not see them."""

import os
import signal
import sys
import time

import casadi as ca
import numpy as np
import pytest

import branchinfo as bi
from branchinfo.base.killable import killable
from branchinfo.base.ledger import Stop


class Interrupting(ca.Callback):
    """The square, which presses Ctrl-C from inside CasADi at one of its calls."""

    def __init__(self, at):
        super().__init__()
        self.calls_left = at
        self.construct("square", {"enable_fd": True})

    def eval(self, arguments):
        self.calls_left -= 1
        if not self.calls_left:
            signal.raise_signal(signal.SIGINT)
        return [arguments[0] ** 2]


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("at", [2, 10, 40])
@pytest.mark.parametrize("method", ["auto", "casadi-ipopt+branch", "branch-sqp"])
def test_ctrl_c_inside_casadi_keeps_the_best_point(method, at):
    x, square = ca.MX.sym("x", 2), Interrupting(at)
    model = {"x": x, "f": ca.fabs(x[0] - 1) + 10 * ca.fabs(x[1] - square(x[0]))}
    result = bi.minimize(model, [-3, 1], method=method)
    assert result.status == bi.Status.INTERRUPTED
    assert result.fun <= 84


class Awkward(Interrupting):
    """Presses Ctrl-C when CasADi asks about its derivatives."""

    is_armed = False

    def has_jac_sparsity(self, *which):
        if self.is_armed:
            self.is_armed = False
            signal.raise_signal(signal.SIGINT)
        return False


def test_ctrl_c_while_derivatives_are_built_is_not_lost():
    x, square = ca.MX.sym("x"), Awkward(-1)
    model = {"x": x, "f": ca.fabs(square(x) - 2)}
    square.is_armed = True
    assert bi.minimize(model, [3]).status == bi.Status.INTERRUPTED


def test_a_killable_call_returns_its_value():
    assert killable(lambda: None, np.add, 1, 2) == 3


def test_a_killable_call_ends_when_its_check_raises():
    def check():
        raise Stop(bi.Status.TIME_LIMIT)

    with pytest.raises(Stop):
        killable(check, time.sleep, 1000)


def test_a_child_process_starts_whatever_sys_path_holds(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path, b"bytes", None])
    assert killable(lambda: None, os.getpid) != os.getpid()
