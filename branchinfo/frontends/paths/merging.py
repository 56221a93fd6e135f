"""Join a function's paths into one graph, if its decisions are independent of each other.

An `if` in a loop over m data has 2^m paths, but only 2m arms. `exploration` finds them, as a tree
for each round of the loop. A result that differs between its runs is split into the terms of a sum.
A term whose factor depends only on one round's leaf belongs to that round, and the round's tree
becomes nested `if_else` operators over such terms.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress

import casadi as ca
import numpy as np

from branchinfo.base.limits import check_clock, clocked
from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.frontends.paths.exploration import (
    DependentError,
    Exploration,
    GuardError,
    Leaf,
    Round,
)
from branchinfo.frontends.paths.recorder import Recorder
from branchinfo.frontends.paths.recording import NONE, Recording

#: This many decisions may turn out to be guards, whose other arm raises an error or gives inf.
MOST_GUARDS = 4
#: A term's round is sought among those whose conditions share a node this few steps below both.
NEAR = 4
#: Sums of constants that agree to this share are the same.
FITTED = 1e-12
#: In place of a round, for a term that is the same in them all.
EVERY_RUN = -1

#: The round in which it was added, and its node. That of a constant is `NONE`.
Term = tuple[int, int]
#: A node and its factor.
Scaled = tuple[int, float]


class _AmbiguousError(Exception):
    """Two rounds have had like outcomes in all the runs so far, so either could own a term."""


def merged(recorder: Recorder, first: Recording) -> ca.Function | None:
    """The function of x that has all the paths. None if the decisions depend on each other."""
    guards: set[Hashable] = set()
    while len(guards) <= MOST_GUARDS:
        try:
            runs = Exploration(recorder, first, guards)
            while True:
                with suppress(_AmbiguousError):
                    return _Graph(runs, first.x.size).function()
                runs.extend_to(2 * len(runs.outputs))
        except GuardError as error:
            guards.add(error.args[0])
        except (DependentError, RecursionError):
            break
    return None


def in_vectors(graph: ScalarGraph, outputs: list[int]) -> ca.Function:
    """Return some nodes as a function of x, with the scalar operations gathered into vectors."""
    graph.outputs = [[graph.constant(0.0)], outputs]
    lifted = Lifted(graph)
    return ca.Function("paths", [lifted.x], lifted.closed([lifted.g]))


class _Graph:
    """Builds the scalar graph of all paths."""

    def __init__(self, runs: Exploration, n: int) -> None:
        self._runs, self._nodes, self._graph = runs, runs.nodes, ScalarGraph([n, 0])
        self._made: dict[int, int] = {}
        self._rounds_near: dict[int, list[int]] = defaultdict(list)
        for index, each in enumerate(clocked(runs.rounds)):
            operands = [node for _, *pair in each.conditions.values() for node in pair]
            for node in self._below(operands):
                self._rounds_near[node].append(index)

    def function(self) -> ca.Function:
        """Of x."""
        outputs = [self._merge(nodes) for nodes in zip(*self._runs.outputs, strict=True)]
        return in_vectors(self._graph, outputs)

    def _merge(self, nodes: tuple[int, ...]) -> int:
        """The graph's node that is each run's node on that run's path."""
        if len(set(nodes)) == 1:
            return self._expression(nodes[0])
        sums = [self._terms(node) for node in nodes]
        rounds = self._runs.rounds
        common: list[Scaled] = []
        by_round: dict[int, dict[Leaf, list[Scaled]]] = defaultdict(lambda: defaultdict(list))
        others: list[list[Scaled]] = [[] for _ in nodes]
        distinct = dict.fromkeys(term for terms in sums for term in terms)
        table = {term: [terms.get(term, 0.0) for terms in sums] for term in clocked(distinct)}
        owners = {term: self._owner(term, factors) for term, factors in clocked(table.items())}
        if late := [term[0] for term in table if term[1] == NONE and owners[term] is None]:
            early = [term for term in table if term[1] == NONE and term[0] <= max(late)]
            base, constants = self._constants(
                np.sum([table.pop(term) for term in early], 0), max(late)
            )
            common.append((NONE, base))
            for index in range(max(late) + 1):
                for leaf in rounds[index].visits:
                    by_round[index][leaf] += [(NONE, constants[leaf])] * bool(constants[leaf])
        for term, factors in clocked(table.items()):
            places: Iterable[tuple[list[Scaled], float]] = zip(others, factors, strict=True)
            if (owner := owners[term]) == EVERY_RUN:
                places = [(common, factors[0])]
            elif owner is not None:
                pairs = dict(zip(rounds[owner].leaves, factors, strict=True))
                places = [(by_round[owner][leaf], factor) for leaf, factor in pairs.items()]
            for listed, factor in places:
                listed += [(term[1], factor)] * bool(factor)
        if len(set(map(len, others))) > 1:
            raise DependentError
        parts = [self._tree(rounds[index], arms, ()) for index, arms in clocked(by_round.items())]
        parts += map(self._aligned, zip(*map(sorted, others), strict=True))
        return self._sum(common, *parts)

    def _owner(self, term: Term, factors: list[float]) -> int | None:
        """The round whose leaf decides a term's factor in each run, if there is one."""
        if len(set(factors)) == 1:
            return EVERY_RUN
        rounds = self._runs.rounds
        fitting = [
            index
            for index in dict.fromkeys(self._candidates(term))
            if len(set(zip(rounds[index].leaves, factors, strict=True)))
            == len(rounds[index].visits)
        ]
        if len(fitting) > 1:
            raise _AmbiguousError
        return fitting[0] if fitting else None

    def _constants(self, totals: np.ndarray, last: int) -> tuple[float, dict[Leaf, float]]:
        """Split each run's total among the rounds up to the `last`: a base, and so much by leaf.

        Plain numbers that the function adds up leave no node, so only their sum is seen.
        """
        rounds = self._runs.rounds[: last + 1]
        first, *leaves = sorted({leaf for tree in rounds for leaf in tree.visits})
        runs = map(Counter, zip(*(tree.leaves for tree in rounds), strict=True))
        counts = np.array([[1, *(run[leaf] for leaf in leaves)] for run in runs], float)
        shares, _, rank, _ = np.linalg.lstsq(counts, totals, rcond=None)
        fits = np.allclose(counts @ shares, totals, 0.0, FITTED * np.abs(totals).max())
        if not fits or rank <= len(leaves):
            raise DependentError
        return shares[0], {first: 0.0} | dict(zip(leaves, shares[1:].tolist(), strict=True))

    def _aligned(self, terms: tuple[Scaled, ...]) -> int:
        """A term that each run makes by the same operation, as the root of a sum over the loop."""
        nodes, factors = zip(*terms, strict=True)
        operations, left, right = zip(*(self._nodes[node] for node in nodes), strict=True)
        is_leaf = NONE in nodes or operations[0] == ca.OP_INPUT
        if is_leaf or len(set(operations)) > 1 or len(set(factors)) > 1:
            raise DependentError
        operands = [self._merge(side) for side in (left, right) if side[0] != NONE]
        return self._times(factors[0], self._apply(operations[0], *operands))

    def _terms(self, root: int) -> dict[Term, float]:
        """A node as a sum, down to those that all runs share."""
        runs = self._runs
        terms = defaultdict[Term, float](float)
        pending, order = dict[int, float](), list[int]()

        check_clock()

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

    def _tree(self, tree: Round, arms: dict[Leaf, list[Scaled]], path: Leaf) -> int:
        """The `if_else` operators that choose among the leaves below a path."""
        below = [arms[leaf] for leaf in tree.visits if leaf[: len(path)] == path]
        if all(terms == below[0] for terms in below):
            return self._sum(below[0])
        otherwise, then = (self._tree(tree, arms, (*path, arm)) for arm in (0, 1))
        operation, *operands = tree.conditions[path]
        condition = self._apply(operation, *map(self._expression, operands))
        return self._apply(ca.OP_IF_ELSE_ZERO, condition, then, otherwise)

    def _sum(self, terms: list[Scaled], *more: int) -> int:
        graph = self._graph
        parts = list(more)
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
        made = self._made
        stack = [root]
        graph = self._graph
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
