"""Rewrite a function's source, so that an `if` that only assigns runs both of its arms.

This is a compiler's if-conversion. Such a statement becomes

    fork = Fork(test, the targets' values)
    if fork.takes_first: <the first arm>
    if fork.is_open: targets = fork.rewound()
    if fork.takes_second: <the second arm>
    if fork.is_open: targets = fork.joined()

and `both_arms` has what that calls. A test that does not depend on x takes one arm, as before. Only
the function's private copy gets this code.
"""

from __future__ import annotations

import ast
import inspect
import textwrap
from copy import deepcopy
from functools import lru_cache
from types import CodeType

#: The name under which the rewritten code finds the module `both_arms`.
HELPERS = "_both_arms_"

_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_STATEMENT = f"""
FORK = {HELPERS}.Fork(TEST, GETTERS)
if FORK.takes_first: FIRST
if FORK.is_open: TARGETS = FORK.rewound()
if FORK.takes_second: SECOND
if FORK.is_open: TARGETS = FORK.joined()
"""
#: Code with one of these would mean something else in a lambda, or do more than compute.
_UNMOVABLE = (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await, ast.Starred)


@lru_cache(maxsize=64)
def with_both_arms(code: CodeType) -> CodeType:
    """Return a function's code rewritten, or as it is if its source is not to be had."""
    try:
        lines, first = inspect.getsourcelines(code)
        (definition,) = ast.parse(textwrap.dedent("".join(lines))).body
        if not isinstance(definition, ast.FunctionDef):
            return code
        ast.increment_lineno(definition, first - 1)
        if _essence(_compiled(definition, code)) != _essence(code):  # The file has changed since.
            return code
        rewritten = _compiled(_Rewriter().visit(definition), code)
    except (OSError, SyntaxError, ValueError, StopIteration):
        return code
    return rewritten if rewritten.co_freevars == code.co_freevars else code


def _compiled(definition: ast.FunctionDef, original: CodeType) -> CodeType:
    """Compile a definition inside a function that has its free variables."""
    module = ast.parse(f"def _({', '.join(original.co_freevars)}): pass")
    module.body[0].body = [definition]  # type: ignore[attr-defined]
    code = compile(ast.fix_missing_locations(module), original.co_filename, "exec")
    for name in ("_", definition.name):
        code = next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == name)
    return code


def _essence(code: CodeType) -> tuple[object, ...]:
    """Return the names and the numbers in some code, which do not depend on what surrounds it."""
    parts = (_essence(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.co_names, code.co_varnames, [each for each in parts if not isinstance(each, str)]


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._count = 0

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        targets = _targets([node])
        self.generic_visit(node)
        if not targets:
            return node
        self._count += 1
        stored = ", ".join(map(ast.unparse, targets))
        getters = ", ".join(f"lambda: {ast.unparse(target)}" for target in targets)
        text = _STATEMENT.replace("FORK", f"_fork_{self._count}_").replace("TEST", "0")
        text = text.replace("FIRST", "0").replace("SECOND", "0")
        head, _, tail = text.partition("GETTERS")
        statements: list = ast.parse(head + getters + tail.replace("TARGETS", f"({stored},)")).body
        for part in (part for each in statements for part in ast.walk(each)):
            ast.copy_location(part, node.test)
        statements[0].value.args[0] = _condition(node.test)
        statements[1].body, statements[3].body = node.body, node.orelse or [ast.Pass()]
        return statements

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        if not _is_movable(node):
            return node
        return _call("choose", _condition(node.test), _delayed(node.body), _delayed(node.orelse))


def _targets(statements: list[ast.stmt]) -> list[ast.expr] | None:
    """Return all that some statements assign to, or None if they do anything else."""
    found: list[ast.expr] = []
    for each in statements:
        if isinstance(each, ast.If) and (inner := _targets(each.body + each.orelse)) is not None:
            found += inner
        elif isinstance(each, ast.Assign | ast.AugAssign):
            for target in each.targets if isinstance(each, ast.Assign) else [each.target]:
                found += target.elts if isinstance(target, ast.Tuple) else [target]
        elif not isinstance(each, ast.Pass):
            return None
        if not _is_movable(each):
            return None
    names = {each.id for each in found if isinstance(each, ast.Name)}
    places = (part for each in found if not isinstance(each, ast.Name) for part in ast.walk(each))
    if any(isinstance(part, ast.Name) and part.id in names for part in places):
        return None  # As in k += 1; y[k] = 0, which has no one place to save.
    return list({ast.unparse(each): deepcopy(each) for each in found}.values())


def _is_movable(node: ast.AST) -> bool:
    return not any(isinstance(part, _UNMOVABLE) for part in ast.walk(node))


def _condition(test: ast.expr) -> ast.expr:
    """Return a test as calls that keep it open if it depends on x."""
    if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
        return _call("negated", _condition(test.operand))
    if isinstance(test, ast.BoolOp):
        is_and = ast.Constant(isinstance(test.op, ast.And))
        return _call("combined", is_and, *(_delayed(_condition(each)) for each in test.values))
    if isinstance(test, ast.Compare) and all(isinstance(op, _COMPARISONS) for op in test.ops):
        sides = [test.left, *test.comparators]
        pairs = [
            _call("compared", ast.Constant(type(op).__name__), left, right)
            for op, left, right in zip(test.ops, sides, sides[1:], strict=False)
        ]
        return (
            pairs[0]
            if len(pairs) == 1
            else _call("combined", ast.Constant(True), *map(_delayed, pairs))
        )
    return _call("truth", test)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(
        ast.Attribute(ast.Name(HELPERS, ast.Load()), name, ast.Load()), [*arguments], []
    )


def _delayed(expression: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), expression)
