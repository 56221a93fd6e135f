"""Join a function's paths into one graph, if its decisions are independent of each other.

An `if` in a loop over m data has 2^m paths, but only 2m arms. The decisions of a run are cut into
*rounds*: one ends where an instruction is about to decide for a second time, as at the next turn of
a loop. Each round has a small tree of outcomes. A few runs are steered so that every round visits
every leaf of its tree at least twice, each in its own random order.

Nodes that are made alike in several runs are one node. A result that differs between the runs is
split into the terms of a sum. A term whose factor depends only on one round's leaf belongs to that
round, and the round's tree becomes nested `if_else` operators over such terms.
"""

from __future__ import annotations

import heapq
import random
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.frontends.paths.recorder import Recorder
from branchinfo.frontends.paths.recording import NONE, Recording

#: With fewer runs, a term could seem to follow one round by chance. More cost more than they gain.
FEWEST_RUNS, MOST_RUNS = 8, 64
#: A round with more decisions than this has too many leaves.
DEEPEST = 24
#: This many decisions may turn out to be guards, whose other arm raises an error or returns.
MOST_GUARDS = 4
#: A term's round is sought among those whose conditions share a node this few steps below both.
NEAR = 4

Leaf = tuple[int, ...]
#: The round in which it was added, and its node. That of a constant is `NONE`.
Term = tuple[int, int]
#: A node and its factor.
Scaled = tuple[int, float]


def merged(recorder: Recorder, first: Recording) -> ca.Function | None:
    """The function of x that has all the paths. None if the decisions depend on each other."""
    guards: set[Hashable] = set()
    while len(guards) <= MOST_GUARDS:
        try:
            return _Graph(_Exploration(recorder, first, guards), first.x.size).function()
        except _GuardError as error:
            guards.add(error.args[0])
        except (_DependentError, RecursionError):
            break
    return None


class _DependentError(Exception):
    pass


class _GuardError(Exception):
    """A run ended early after this site was steered. It is to keep its own outcome."""


@dataclass
class _Round:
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


class _Exploration:
    """The steered runs. `nodes` holds those of them all, and `outputs` each run's results."""

    def __init__(self, recorder: Recorder, first: Recording, guards: set[Hashable]) -> None:
        self._guards, self._random = guards, random.Random(0)
        self.rounds: list[_Round] = []
        self.outputs: list[list[int]] = []
        #: By node: (operation, operand, operand), the round that made it, and how many runs did.
        self.nodes: list[tuple[int, Any, int]] = []
        self.made_in: list[int] = []
        self.runs_with: list[int] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._enter(first)
        while self.rounds and (
            len(self.outputs) < FEWEST_RUNS or min(map(_Round.least_visits, self.rounds)) < 2
        ):
            if len(self.outputs) == MOST_RUNS:
                raise _DependentError
            self._enter(self._steered(recorder, first))

    def _steered(self, recorder: Recorder, first: Recording) -> Recording:
        index, sites, path, last = 0, set[Hashable](), Leaf(), None

        def steer(site: Hashable, outcome: int) -> int:
            nonlocal index, path, last
            if site in self._guards:
                return outcome
            if site in sites:
                index, path = index + 1, ()
                sites.clear()
            if index == len(self.rounds):
                raise _DependentError
            sites.add(last := site)
            no, yes = (self.rounds[index].least_visits((*path, arm)) for arm in (0, 1))
            path += (self._random.getrandbits(1) if no == yes else int(yes < no),)
            return path[-1]

        try:
            recording = recorder.record(first.x, steer)
        except _DependentError:
            raise
        except Exception:
            raise _GuardError(last) from None
        if index < len(self.rounds) - 1:
            raise _GuardError(last)
        return recording

    def _enter(self, recording: Recording) -> None:
        """Add a run's nodes, and its path through each round."""
        ids: list[int] = []
        seen: set[int] = set()
        index, sites, path = -1, set[Hashable](), Leaf()
        for decision in recording.decisions:
            if decision.operation == ca.OP_FLOOR or len(path) > DEEPEST:
                raise _DependentError
            if decision.site in self._guards:
                continue
            self._identify(recording, decision.time, index, ids, seen)
            if index < 0 or decision.site in sites:
                self._leave(index, path)
                index, sites, path = index + 1, set(), ()
                self.rounds += [_Round()] * (index == len(self.rounds))
            condition = decision.operation, ids[decision.left], ids[decision.right]
            conditions, visits = self.rounds[index].conditions, self.rounds[index].visits
            if visits[path] or conditions.setdefault(path, condition) != condition:
                raise _DependentError
            sites.add(decision.site)
            path += (int(decision.outcome),)
        self._identify(recording, len(recording.nodes), index, ids, seen)
        self._leave(index, path)
        self.outputs.append([ids[node] for node in recording.outputs])

    def _leave(self, index: int, leaf: Leaf) -> None:
        if index >= 0:
            if leaf in self.rounds[index].conditions:
                raise _DependentError
            self.rounds[index].visits[leaf] += 1
            self.rounds[index].leaves.append(leaf)

    def _identify(
        self, recording: Recording, end: int, index: int, ids: list[int], seen: set[int]
    ) -> None:
        """Give numbers to the nodes up to `end`. Equal data in one run make different nodes."""
        known, copies = self._known, Counter[int]()
        for node in range(len(ids), end):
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


class _Graph:
    """Builds the scalar graph of all paths."""

    def __init__(self, runs: _Exploration, n: int) -> None:
        self._runs, self._nodes, self._graph = runs, runs.nodes, ScalarGraph([n, 0])
        self._made: dict[int, int] = {}
        self._rounds_near: dict[int, list[int]] = defaultdict(list)
        for index, each in enumerate(runs.rounds):
            operands = [node for _, *pair in each.conditions.values() for node in pair]
            for node in self._below(operands):
                self._rounds_near[node].append(index)

    def function(self) -> ca.Function:
        """Of x."""
        outputs = [self._merge(nodes) for nodes in zip(*self._runs.outputs, strict=True)]
        self._graph.outputs = [[self._graph.constant(0.0)], outputs]
        lifted = Lifted(self._graph)  # It gathers the scalar operations into a few on vectors.
        return ca.Function("paths", [lifted.x], lifted.closed([lifted.g]))

    def _merge(self, nodes: tuple[int, ...]) -> int:
        """The graph's node that is each run's node on that run's path."""
        if len(set(nodes)) == 1:
            return self._expression(nodes[0])
        sums, rounds = [self._terms(node) for node in nodes], self._runs.rounds
        common: list[Scaled] = []
        by_round: dict[int, dict[Leaf, list[Scaled]]] = defaultdict(lambda: defaultdict(list))
        others: list[list[Scaled]] = [[] for _ in nodes]
        for term in dict.fromkeys(term for terms in sums for term in terms):
            factors = [terms.get(term, 0.0) for terms in sums]
            places: Iterable[tuple[list[Scaled], float]] = [(common, factors[0])]
            if len(set(factors)) > 1:
                places = zip(others, factors, strict=True)
                for index in self._candidates(term):
                    pairs = set(zip(rounds[index].leaves, factors, strict=True))
                    if len(pairs) == len(rounds[index].visits):
                        places = [(by_round[index][leaf], factor) for leaf, factor in pairs]
                        break
            for listed, factor in places:
                listed += [(term[1], factor)] * bool(factor)
        if len(set(map(len, others))) > 1:
            raise _DependentError
        parts = [self._tree(rounds[index], arms, ()) for index, arms in by_round.items()]
        parts += map(self._aligned, zip(*map(sorted, others), strict=True))
        return self._sum(common, *parts)

    def _aligned(self, terms: tuple[Scaled, ...]) -> int:
        """A term that each run makes by the same operation, as the root of a sum over the loop."""
        nodes, factors = zip(*terms, strict=True)
        operations, left, right = zip(*(self._nodes[node] for node in nodes), strict=True)
        is_leaf = NONE in nodes or operations[0] == ca.OP_INPUT
        if is_leaf or len(set(operations)) > 1 or len(set(factors)) > 1:
            raise _DependentError
        operands = [self._merge(side) for side in (left, right) if side[0] != NONE]
        return self._times(factors[0], self._apply(operations[0], *operands))

    def _terms(self, root: int) -> dict[Term, float]:
        """A node as a sum, down to those that all runs share."""
        runs, terms = self._runs, defaultdict[Term, float](float)
        pending, order = dict[int, float](), list[int]()

        def reach(node: int, factor: float, index: int) -> None:
            if (value := self._constant(node)) is not None:
                terms[index, NONE] += factor * value
            elif runs.runs_with[node] == len(runs.outputs) or not self._summands(node):
                terms[index, node] += factor
            else:
                if node not in pending:
                    heapq.heappush(order, -node)
                pending[node] = pending.get(node, 0.0) + factor

        reach(root, 1.0, len(runs.rounds) - 1)
        while order:
            node = -heapq.heappop(order)
            for operand, factor in self._summands(node):
                reach(operand, factor * pending[node], runs.made_in[node])
        return terms

    def _summands(self, node: int) -> list[tuple[int, float]]:
        """The operands with their factors, if a node is linear in them."""
        operation, a, b = self._nodes[node]
        if operation in (ca.OP_ADD, ca.OP_SUB):
            return [(a, 1.0), (b, 1.0 if operation == ca.OP_ADD else -1.0)]
        if operation == ca.OP_MUL and (factor := self._constant(a)) is not None:
            return [(b, factor)]
        if operation in (ca.OP_MUL, ca.OP_DIV) and (factor := self._constant(b)):
            return [(a, factor if operation == ca.OP_MUL else 1 / factor)]
        return [(a, -1.0)] if operation == ca.OP_NEG else []

    def _constant(self, node: int) -> float | None:
        operation, value, _ = self._nodes[node]
        return float.fromhex(value) if operation == ca.OP_CONST else None

    def _candidates(self, term: Term) -> Iterator[int]:
        """The rounds that a term may belong to, the likeliest first."""
        index, node = term
        below = [] if node == NONE else self._below([node])
        for other in below:
            if len(self._rounds_near[other]) == 1:
                yield self._rounds_near[other][0]
        for other in (index, *(self._runs.made_in[made] for made in below[:1])):
            yield max(other, 0)

    def _below(self, nodes: list[int]) -> list[int]:
        """These nodes, and those a few steps below them. The nearest come first."""
        found = dict.fromkeys(nodes)
        for _ in range(NEAR):
            nodes = [operand for node in nodes for operand in self._operands(node)]
            found |= dict.fromkeys(nodes)
        return [node for node in found if self._nodes[node][0] != ca.OP_CONST]

    def _operands(self, node: int) -> tuple[int, ...]:
        operation, a, b = self._nodes[node]
        return () if operation in (ca.OP_CONST, ca.OP_INPUT) else (a,) if b == NONE else (a, b)

    def _tree(self, tree: _Round, arms: dict[Leaf, list[Scaled]], path: Leaf) -> int:
        """The `if_else` operators that choose among the leaves below a path."""
        below = [arms[leaf] for leaf in tree.visits if leaf[: len(path)] == path]
        if all(terms == below[0] for terms in below):
            return self._sum(below[0])
        otherwise, then = (self._tree(tree, arms, (*path, arm)) for arm in (0, 1))
        operation, *operands = tree.conditions[path]
        condition = self._apply(operation, *map(self._expression, operands))
        return self._apply(ca.OP_IF_ELSE_ZERO, condition, then, otherwise)

    def _sum(self, terms: list[Scaled], *more: int) -> int:
        graph, parts = self._graph, list(more)
        for node, factor in terms:
            is_constant = node == NONE
            parts.append(
                graph.constant(factor)
                if is_constant
                else self._times(factor, self._expression(node))
            )
        return (
            graph.apply(ca.OP_ADD, *parts)
            if len(parts) > 1
            else (parts or [graph.constant(0.0)])[0]
        )

    def _times(self, factor: float, node: int) -> int:
        return node if factor == 1 else self._apply(ca.OP_MUL, self._graph.constant(factor), node)

    def _apply(self, operation: int, *operands: int) -> int:
        graph = self._graph
        if operation == ca.OP_POW and graph.operations[operands[1]] == ca.OP_CONST:
            return graph.power(*operands)
        return graph.apply(operation, *operands)

    def _expression(self, root: int) -> int:
        made, stack, graph = self._made, [root], self._graph
        while stack:
            if (node := stack[-1]) in made:
                stack.pop()
            elif missing := [operand for operand in self._operands(node) if operand not in made]:
                stack += missing
            elif (value := self._constant(node)) is not None:
                made[node] = graph.constant(value)
            elif self._nodes[node][0] == ca.OP_INPUT:
                made[node] = graph.input(0, self._nodes[node][1])
            else:
                operands = [made[operand] for operand in self._operands(node)]
                made[node] = self._apply(self._nodes[node][0], *operands)
        return made[root]
