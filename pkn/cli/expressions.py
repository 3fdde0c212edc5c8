"""A function of x from the command line, such as exp(-x)/sqrt(x)."""

import ast
import operator
import sys
import warnings
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pkn.errors import InputError
from pkn.files.text import shorten

_FUNCTIONS = ("abs", "arctan", "cos", "cosh", "exp", "expm1", "log", "log1p", "log10", "sin", "sinh", "sqrt", "tanh")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_MOST_CHARACTERS = 50_000  # a longer formula is refused before it reaches Python's parser
_MOST_LEVELS = 1000  # of the syntax tree, in which each term of a sum lies one level below the next
_MOST_PARENTHESES = 200  # Python's parser takes no more
_TOO_LONG = (
    f"the formula is too long: it may have {_MOST_CHARACTERS:,} characters, {_MOST_PARENTHESES} levels of parentheses "
    f"and {_MOST_LEVELS} levels of operations, where each term of a sum is a level"
)


class _Step(NamedTuple):
    """Replaces the last `operands` values on a stack by their `function`. With no operands, that is a function of x."""

    function: Callable[..., Any]
    operands: int


def parse_function(text: str) -> Callable[[np.ndarray], Any]:
    """The formula as a function of an array. Any fault in it is refused here, before it is evaluated."""
    steps = _list_steps(text.strip())

    def evaluate(x: np.ndarray) -> Any:
        stack: list[Any] = []
        for function, operands in steps:
            stack.append(function(*[stack.pop() for _ in range(operands)][::-1]) if operands else function(x))
        return stack.pop()

    return evaluate


def _list_steps(text: str) -> list[_Step]:
    """The formula in postfix order. A loop walks the tree, as a long sum is too deep for recursion."""
    steps = []
    pending = [(_parse(text), 1)]
    while pending:
        node, level = pending.pop()
        if level > _MOST_LEVELS:
            raise InputError(_TOO_LONG)
        function, operands = _interpret(node, text)
        steps.append(_Step(function, len(operands)))
        pending += [(operand, level + 1) for operand in operands]
    return steps[::-1]


def _parse(text: str) -> ast.expr:
    depths = accumulate((letter == "(") - (letter == ")") for letter in text)
    if len(text) > _MOST_CHARACTERS or max(depths, default=0) > _MOST_PARENTHESES:
        raise InputError(_TOO_LONG)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text.lower().replace("^", "**"), mode="eval").body
    except (RecursionError, MemoryError):  # how Python's parser reports a tree that is too deep
        raise InputError(_TOO_LONG) from None
    except (SyntaxError, ValueError):
        raise _unreadable(text) from None


def _interpret(node: ast.expr, text: str) -> tuple[Callable[..., Any], list[ast.expr]]:
    """A node's function and its operands."""
    match node:
        case ast.Constant(int() | float() as number):
            if number > sys.float_info.max:
                raise InputError(f"a number in the formula {shorten(text)!r} is too large: the limit is 1.8e308")
            return lambda _: np.float64(number), []
        case ast.Name("x"):
            return lambda x: x, []
        case ast.Name("pi"):
            return lambda _: np.float64(np.pi), []
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand]
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [left, right]
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return getattr(np, name), [argument]
    raise _unreadable(text)


def _unreadable(text: str) -> InputError:
    return InputError(
        f"cannot read the function {shorten(text)!r}: write inverse-sqrt, log, or a formula in x with numbers, pi, "
        f"+ - * / ^ and {', '.join(_FUNCTIONS)}"
    )
