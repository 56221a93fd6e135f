"""Steer a function through every arm of its decisions, in a few runs.

The decisions of a run are cut into *rounds*: one ends where an instruction is about to decide for a
second time, as at the next turn of a loop. Each round has a small tree of outcomes. The runs are
steered so that every round visits every leaf of its tree at least twice, each in its own random
order. Nodes that are made alike in several runs are one node.
"""

import random
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.limits import clocked
from branchinfo.frontends.paths.recorder import Recorder
from branchinfo.frontends.paths.recording import NONE, Recording

#: With fewer runs, a term could seem to follow one round by chance. More cost more than they gain.
FEWEST_RUNS, MOST_RUNS = 8, 64
#: A short function gets further runs, up to this many operations in all, as they make chance rarer.
CHEAP = 10_000
#: A round with more decisions than this has too many leaves.
DEEPEST = 24
#: The arms of the first steered runs, repeated over the rounds. A count of the outcomes may matter
#: only where all are alike, and alternating them tells each round's terms from its neighbours'.
PATTERNS = ((0,), (1,), (0, 1))

#: The outcomes in one round.
Leaf = tuple[int, ...]


class DependentError(Exception):
    """The decisions are not independent, or are too many."""


class GuardError(Exception):
    """The function has no value after this site was steered. It is to keep its own outcome."""


@dataclass
class Round:
    """By the outcomes so far: the next condition, and the number of runs that came that way."""

    conditions: dict[Leaf, tuple[int, int, int]] = field(default_factory=dict)
    visits: Counter[Leaf] = field(default_factory=Counter)
    #: By run.
    leaves: list[Leaf] = field(default_factory=list)

    def least_visits(self, path: Leaf = ()) -> int:
        """Of any leaf that this path leads to."""
        if path not in self.conditions:
            return self.visits[path]
        return min(self.least_visits((*path, 0)), self.least_visits((*path, 1)))


class Exploration:
    """The steered runs. `nodes` holds those of them all, and `outputs` each run's results."""

    def __init__(self, recorder: Recorder, first: Recording, guards: set[Hashable]) -> None:
        self._recorder, self._x, self._guards = recorder, first.x, guards
        self._random = random.Random(0)
        self.rounds: list[Round] = []
        self.outputs: list[list[int]] = []
        #: By node: (operation, operand, operand), the round that made it, and how many runs did.
        self.nodes: list[tuple[int, Any, int]] = []
        self.made_in: list[int] = []
        self.runs_with: list[int] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._enter(first)
        for arms in PATTERNS if self.rounds else ():
            self._enter(self._steered(arms))
        self.extend_to(min(max(CHEAP // len(first.nodes), FEWEST_RUNS), MOST_RUNS // 2))

    def extend_to(self, count: int) -> None:
        """Make runs until there are this many, and each leaf has been visited twice."""
        while self.rounds and (
            len(self.outputs) < count or min(map(Round.least_visits, self.rounds)) < 2
        ):
            if len(self.outputs) == MOST_RUNS:
                raise DependentError
            self._enter(self._steered())

    def _steered(self, arms: tuple[int, ...] = ()) -> Recording:
        """Return a run whose rounds take these `arms` in turn, or else the least visited leaf."""
        index = 0
        sites = set[Hashable]()
        path = Leaf()
        last = None

        def steer(site: Hashable, outcome: int) -> int:
            nonlocal index, path, last
            if site in self._guards:
                return outcome
            if site in sites:
                index, path = index + 1, ()
                sites.clear()
            if index == len(self.rounds):
                raise DependentError
            sites.add(last := site)
            no, yes = (self.rounds[index].least_visits((*path, arm)) for arm in (0, 1))
            arm = self._random.getrandbits(1) if no == yes else int(yes < no)
            path += (arms[index % len(arms)] if arms else arm,)
            return path[-1]

        try:
            recording = self._recorder.record(self._x, steer)
        except DependentError:
            raise
        except Exception:
            raise GuardError(last) from None
        if index < len(self.rounds) - 1:
            has_value = np.isfinite(np.take(recording.values, recording.outputs)).all()
            raise DependentError if has_value else GuardError(last)
        return recording

    def _enter(self, recording: Recording) -> None:
        """Add a run's nodes, and its path through each round."""
        ids: list[int] = []
        seen: set[int] = set()
        index = -1
        sites = set[Hashable]()
        path = Leaf()
        for decision in clocked(recording.decisions):
            if decision.operation == ca.OP_FLOOR or len(path) > DEEPEST:
                raise DependentError
            if decision.site in self._guards:
                continue
            self._identify(recording, decision.time, index, ids, seen)
            if index < 0 or decision.site in sites:
                self._leave(index, path)
                index, sites, path = index + 1, set(), ()
                self.rounds += [Round()] * (index == len(self.rounds))
            condition = decision.operation, ids[decision.left], ids[decision.right]
            conditions, visits = self.rounds[index].conditions, self.rounds[index].visits
            if visits[path] or conditions.setdefault(path, condition) != condition:
                raise DependentError
            sites.add(decision.site)
            path += (int(decision.outcome),)
        self._identify(recording, len(recording.nodes), index, ids, seen)
        self._leave(index, path)
        self.outputs.append([ids[node] for node in recording.outputs])

    def _leave(self, index: int, leaf: Leaf) -> None:
        if index >= 0:
            if leaf in self.rounds[index].conditions:
                raise DependentError
            self.rounds[index].visits[leaf] += 1
            self.rounds[index].leaves.append(leaf)

    def _identify(
        self, recording: Recording, end: int, index: int, ids: list[int], seen: set[int]
    ) -> None:
        """Give numbers to the nodes up to `end`. Equal data in one run make different nodes."""
        known = self._known
        copies = Counter[int]()
        for node in clocked(range(len(ids), end)):
            operation, a, b = recording.nodes[node]
            if operation == ca.OP_CONST:
                key: tuple[Any, ...] = operation, recording.values[node].hex(), NONE
            elif operation == ca.OP_INPUT:
                key = operation, a, NONE
            else:
                key = operation, ids[a], NONE if b == NONE else ids[b], index
            number = known.get(key)
            if number in seen and operation != ca.OP_CONST:
                copies[number] += 1
                number = known.get(key := (*key, copies[number]))
            if number is None:
                number = known[key] = len(self.nodes)
                self.nodes.append(key[:3])
                self.made_in.append(index)
                self.runs_with.append(0)
            self.runs_with[number] += number not in seen
            seen.add(number)
            ids.append(number)
