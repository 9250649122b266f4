"""Arithmetic expressions. Python's parser reads them, and a walk over the tree computes them with NumPy."""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from sweep.errors import InputError, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 100
# Numbers this close compare as equal, so that `t <= H/4` means the same in every unit of time.
ROUNDING = 1e-12

CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("sin", "cos", "tan", "tanh", "exp", "log", "log10", "sqrt", "abs", "floor", "ceil", "round")
}
REDUCTIONS: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum}


def _equal(a: Any, b: Any) -> Any:
    return (a == b) | (np.abs(a - b) <= ROUNDING * np.minimum(np.abs(a), np.abs(b)))


def _whole_quotient(a: Any, b: Any) -> Any:
    quotient = a / b
    return np.where(_equal(quotient, np.round(quotient)), np.round(quotient), np.floor(quotient))


def _remainder(a: Any, b: Any) -> Any:
    whole = _whole_quotient(a, b) * b
    return np.where(_equal(a, whole), 0.0, a - whole)


OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: _whole_quotient,
    ast.Mod: _remainder,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: _equal,
    ast.NotEq: lambda a, b: ~_equal(a, b),
    ast.Lt: lambda a, b: (a < b) & ~_equal(a, b),
    ast.LtE: lambda a, b: (a < b) | _equal(a, b),
    ast.Gt: lambda a, b: (a > b) & ~_equal(a, b),
    ast.GtE: lambda a, b: (a > b) | _equal(a, b),
}


@dataclass(frozen=True)
class Expression:
    text: str  # in one spelling, whatever the spacing and however a number was written
    names: frozenset[str] = field(compare=False)
    tree: ast.expr = field(compare=False)

    def evaluate(self, look_up: Callable[[str], Any]) -> Any:
        with np.errstate(all="ignore"):
            return _compute(self.tree, look_up)


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters. Move parts to [parameters].")
    if re.search(r"#.*\n\s*[^\s#]", text):
        raise InputError(f"in {text!r}, the comment would hide the lines after it. Move it out of the quotes.")
    names: set[str] = set()
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()), mode="eval").body
        _check(tree, names, depth=0)
    except InputError as error:
        raise InputError(f"in {text!r}, {error}") from None
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        raise InputError(f"{text!r} is not a number or an expression. Write it like '1 + 2*sin(t)'.") from None
    return Expression(ast.unparse(tree), frozenset(names), tree)


def _check(node: ast.expr, names: set[str], depth: int) -> None:
    """Refuse all but arithmetic, collect the names, and make every number a float."""
    if depth > MAX_DEPTH:
        raise InputError(f"operations nest more than {MAX_DEPTH} deep. Move parts to [parameters].")
    children: list[ast.expr] = []
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            node.value = float(number)
        case ast.Name(id=name):
            names.add(name)
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("^ is not a power. Write ** instead.")
        case ast.Tuple():
            raise InputError("a comma is out of place. Write decimals with a point, and lists in [ ].")
        case ast.BinOp() if type(node.op) in OPERATORS:
            children = [node.left, node.right]
        case ast.UnaryOp() if type(node.op) in OPERATORS:
            children = [node.operand]
        case ast.BoolOp():
            children = node.values
        case ast.Compare() if all(type(op) in OPERATORS for op in node.ops):
            children = [node.left, *node.comparators]
        case ast.IfExp():
            children = [node.test, node.body, node.orelse]
        case ast.Call(func=ast.Name(id=name), args=children, keywords=[]):
            if name not in FUNCTIONS | REDUCTIONS:
                raise InputError(f"'{name}' is not a function. {suggest(name, FUNCTIONS | REDUCTIONS)}")
            if (len(children) == 1) != (name in FUNCTIONS) or not children:
                raise InputError(f"{name} takes {'one argument' if name in FUNCTIONS else 'two or more arguments'}.")
        case _:
            raise InputError("only numbers, names, arithmetic, comparisons and functions like sin are allowed.")
    for child in children:
        _check(child, names, depth + 1)


def _compute(node: ast.expr, look_up: Callable[[str], Any]) -> Any:
    def of(*children: ast.expr) -> list[Any]:
        return [_compute(child, look_up) for child in children]

    result: Any
    match node:
        case ast.Constant():
            result = node.value
        case ast.Name():
            result = look_up(node.id)
        case ast.BinOp():
            result = OPERATORS[type(node.op)](*of(node.left, node.right))
        case ast.UnaryOp():
            result = OPERATORS[type(node.op)](*of(node.operand))
        case ast.BoolOp():
            result = reduce(OPERATORS[type(node.op)], of(*node.values))
        case ast.Compare():
            sides = of(node.left, *node.comparators)
            links = (OPERATORS[type(op)](sides[k], sides[k + 1]) for k, op in enumerate(node.ops))
            result = reduce(np.logical_and, links)
        case ast.IfExp():
            result = np.where(*of(node.test, node.body, node.orelse))
        case ast.Call(func=ast.Name(id=name)):
            arguments = of(*node.args)
            result = FUNCTIONS[name](*arguments) if name in FUNCTIONS else reduce(REDUCTIONS[name], arguments)
    return np.asarray(result, dtype=float)
