"""Reading a function leaves the user's program as their own calls of it would."""

import abc
import argparse
import collections
import enum
import logging
import os
import signal
import sys
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from pytest import approx

import branchinfo as bi


def test_solves_in_threads_keep_every_result():
    class Fit:
        def __init__(self):
            rng = np.random.default_rng(0)
            self.A, self.b, self.results = rng.normal(size=(60, 4)), rng.normal(size=60), {}

        def loss(self, x, weight):
            return np.abs(self.A @ x - self.b).sum() + weight * np.abs(x).sum()

        def run(self, weight):
            self.results[weight] = bi.minimize(self.loss, np.zeros(4), args=(weight,))

    fit = Fit()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit.run, range(100)))
    assert sorted(fit.results) == list(range(100))
    assert {(result.encoding, result.proven) for result in fit.results.values()} == {
        ("graph", True)
    }


def test_a_trace_keeps_what_another_thread_appended():
    state, sent = {"target": 2.0, "readings": []}, iter(range(10**6))
    write = state["readings"].append

    def objective(x):
        other = threading.Thread(target=write, args=(next(sent),))
        other.start()
        other.join()
        return abs(x[0] - state["target"])

    assert bi.minimize(objective, [0.0]).proven
    assert state["readings"] == list(range(next(sent)))


@pytest.mark.parametrize("encoding", ["graph", "paths"])
def test_only_stand_ins_are_taken_out_of_what_cannot_be_copied(encoding):
    class Shared:
        calls, latest = 0, None
        log, slots, recent, by_name = [], [0.0, 0.0], deque(), {}

    def objective(x):
        Shared.calls += 1
        Shared.latest = Shared.slots[0] = Shared.by_name["x"] = x[0]
        Shared.slots[1] = Shared.by_name[Shared.calls] = Shared.calls
        Shared.log += [Shared.calls, {"x": (x, "as it came")}]
        Shared.recent.appendleft(x[0])
        return abs(x[0] - 1)

    assert bi.minimize(objective, [0.0], encoding=encoding).encoding == encoding
    every_call = list(range(1, Shared.calls + 1))
    assert [entry for entry in Shared.log if type(entry) is int] == every_call
    assert [key for key in Shared.by_name if key != "x"] == every_call
    assert {entry["x"][0].dtype.kind for entry in Shared.log if type(entry) is dict} == {"f"}
    assert {type(v) for v in (Shared.latest, Shared.slots[0], *Shared.recent)} == {np.float64}
    assert Shared.slots[1:] == [Shared.calls]


def interrupt():
    raise KeyboardInterrupt


ENDINGS = {
    "sys.exit": lambda: sys.exit("diverged"),
    "exit": lambda: exit(1),
    "os._exit": lambda: os._exit(1),
    "os.abort": lambda: os.abort(),
    "os.kill": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "KeyboardInterrupt": interrupt,
}


@pytest.mark.parametrize("end", ENDINGS.values(), ids=ENDINGS)
@pytest.mark.parametrize("size", [1, 30], ids=["one guard", "a guard in a loop"])
def test_a_guard_that_no_x_reaches_does_not_end_the_program(end, size):
    def objective(x):
        total = 0
        for k in range(size):
            if x[0] > 1000 + k:
                end()
            total += abs(x[0] - 1)
        return total

    result = bi.minimize(objective, [0.0], bounds=[(-5, 5)])
    assert result.success and result.encoding == "paths" and result.x == approx([1])


def test_a_point_that_only_checks_the_trace_does_not_end_the_program():
    def objective(x):
        if x[0] > 1.1:
            sys.exit("too far")
        return abs(x[0] - 1)

    assert bi.minimize(objective, [0.0]).x == approx([1])


def test_a_path_that_no_x_takes_changes_no_state():
    flags = {"diverged": False}

    def objective(x):
        if x[0] > 1000:
            flags["diverged"] = True
        return abs(x[0] - 1) * (Plain.kind_of(model) is Plain)

    model = Plain()
    assert bi.minimize(objective, [0.0], bounds=[(-5, 5)]).x == approx([1], abs=1e-5)
    assert flags == {"diverged": False}


def test_an_exit_at_the_start_and_a_signal_still_end_the_program():
    with pytest.raises(SystemExit):
        bi.minimize(lambda x: sys.exit(), [0.0])

    class Outside:
        @staticmethod
        def terminate():
            signal.raise_signal(signal.SIGTERM)

    def objective(x):
        if type(x) is not np.ndarray:
            Outside.terminate()
        return abs(x[0])

    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    try:
        with pytest.raises(SystemExit, match="terminated"):
            bi.minimize(objective, [1.0])
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("encoding", ["graph", "paths"])
def test_a_stand_in_can_be_logged(encoding, capsys):
    log = logging.Logger("user")
    log.addHandler(logging.StreamHandler(sys.stdout))

    def objective(x):
        value = abs(x[0] - 1)
        log.info("f = %.3f at %s, %g", value, x, x[0])
        print("f = %8.2e" % value, f"{value:.3f}", "{:g}".format(value))  # noqa: UP031, UP032
        return value

    result = bi.minimize(objective, [0.0], encoding=encoding)
    assert result.proven and result.encoding == encoding and not capsys.readouterr().err


def test_a_value_that_is_read_back_from_text_is_not_traced():
    result = bi.minimize(lambda x: abs(float("%.17g" % x[0]) - 1), [0.0])  # noqa: UP031
    assert result.encoding == "black box" and result.x == approx([1], abs=1e-5)


class Weight(enum.Enum):
    ONE = 1


class Plain:
    kind_of = type  # The true one, so that a copy of an instance cannot pass for it.


def test_no_hook_of_a_class_fires():
    fired = []

    class Registry(abc.ABCMeta):
        def __init__(cls, *parts):
            super().__init__(*parts)
            fired.append("metaclass")

    class Field:
        def __set_name__(self, owner, name):
            fired.append("__set_name__")

    class Base(metaclass=Registry):
        def __init_subclass__(cls):
            fired.append("__init_subclass__")

        def __new__(cls):
            fired.append("__new__")
            return super().__new__(cls)

        def terms(self, x):
            return x - self.target

    class Model(Base):
        field, target, weight = Field(), 1.0, Weight.ONE

        def __call__(self, x):
            assert isinstance(self, Base) and self.weight is Weight.ONE
            worst = np.max([abs(term) for term in super().terms(x)])  # Only a copy can trace this.
            return worst + float(abs(x[0] - 1))

    for hook in ("copy", "deepcopy", "reduce_ex", "getstate", "setstate", "setattr", "del"):
        setattr(Model, f"__{hook}__", lambda *_, hook=hook: fired.append(hook))
    model = Model()
    fired.clear()
    result = bi.minimize(model, [0.0, 0.0])
    assert result.encoding == "graph" and result.x == approx([1, 1])
    assert not fired and Base.__subclasses__() == [Model] and not Model.__subclasses__()


@pytest.mark.parametrize("base", [dict, collections.OrderedDict, collections.defaultdict])
def test_a_subclass_of_dict_is_copied(base):
    class Settings(base):
        def loss(self, x):
            self["last"] = x
            return max(abs(x[0] - self["target"]), abs(x[1]))

    settings = Settings(target=2.0)
    result = bi.minimize(settings.loss, [0.0, 1.0])
    assert result.proven and result.x == approx([2, 0], abs=1e-6)
    assert type(settings["last"]) is np.ndarray


HOLDERS = {
    "Counter": (collections.Counter, lambda h: h),
    "UserDict": (collections.UserDict, lambda h: h),
    "ChainMap": (collections.ChainMap, lambda h: h),
    "Namespace": (lambda: argparse.Namespace(inner={}), lambda h: h.inner),
    "thread-local": (threading.local, vars),
}


@pytest.mark.parametrize(("make", "table"), HOLDERS.values(), ids=HOLDERS)
def test_no_stand_in_stays_in_the_standard_librarys_holders(make, table):
    holder = make()

    def objective(x):
        value = np.abs(x - 1).sum()
        table(holder)["total"] = table(holder).get("total", 0) + value
        return value

    assert bi.minimize(objective, [0.0, 0.0]).proven
    assert type(table(holder)["total"]) is np.float64


def test_inherited_and_static_methods_are_copied_and_see_their_own_class():
    class Base:
        def __call__(self, x):
            return max(abs(x[0] - 1), 0) + self.guarded(x[1])

        @staticmethod
        def guarded(u):
            if u > 1000:
                os._exit(7)
            return max(u - 2, 2 - u)

    class Model(Base):
        def __call__(self, x):
            assert type(self) is Model and isinstance(Model, type)
            return super().__call__(x)

    result = bi.minimize(Model(), [0.0, 0.0], bounds=[(-5, 5)] * 2)
    assert result.proven and result.x == approx([1, 2])


CALLS = {
    "minimize": lambda f, **given: bi.minimize(f, [0.0, 0.0], **given),
    "a constraint": lambda f, **given: bi.minimize(
        lambda x: x @ x, [1.0, 1.0], constraints={"type": "ineq", "fun": f}, **given
    ),
    "a solver": lambda f, **given: bi.augment("qn")(f, [0.0, 0.0], **given),
    "scipy": lambda f, **given: scipy.optimize.minimize(
        f, [0.0, 0.0], method=bi.augment("auto"), options=given
    ),
    "certify": lambda f, **given: bi.certify(f, [1.0, 1.0], **given),
    "encode": lambda f, **given: bi.encode(f, n=2, **given).evaluate([0.0, 0.0]),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_black_box_by_choice_sees_only_numbers(call, capsys):
    def objective(x):
        print(type(x).__name__, x.dtype)
        return np.abs(x - 1).sum()

    assert getattr(call(objective, encoding="black box"), "encoding", "black box") == "black box"
    assert set(capsys.readouterr().out.splitlines()) == {"ndarray float64"}


def test_an_unknown_encoding_is_refused():
    with pytest.raises(ValueError, match=r"encoding must be one of .*'black box'.*not 'utf-8'"):
        bi.minimize(lambda x: abs(x[0]), [1.0], encoding="utf-8")


def test_scipys_arguments_in_its_order():
    def never(*arguments):
        raise AssertionError

    def objective(x, target):
        return abs(x[0] - target)

    assert bi.minimize(objective, [0.0], (3.0,), hess=never, hessp=never).x == approx([3])
    assert bi.minimize(objective, [0.0], 3.0, None, None, never, None, [(0, 2)]).x == approx([2])


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x: x >= 2},
        {"type": "eq", "fun": lambda x: x[0] == 2},
        scipy.optimize.NonlinearConstraint(lambda x: [x[0] > 2], 0, np.inf),
    ],
)
def test_a_constraint_that_returns_truth_values_is_refused(constraint):
    with pytest.raises(bi.ModelError, match="Constraint 0 returns True or False"):
        bi.minimize(lambda x: x[0] ** 2, [3.0], constraints=constraint)
