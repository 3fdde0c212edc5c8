"""A function of x from the command line, such as exp(-x)/sqrt(x)."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pkn.errors import InputError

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


def parse_function(text: str) -> Callable[[np.ndarray], Any]:
    refusal = InputError(
        f"cannot read the function {text.strip()!r}: write inverse-sqrt, log, or a formula in x with numbers, pi, "
        f"+ - * / ^ and {', '.join(_FUNCTIONS)}"
    )

    def value(node: ast.expr, x: np.ndarray) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name("x" | "pi" as name):
                return x if name == "x" else np.float64(np.pi)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(operand, x))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(left, x), value(right, x))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return getattr(np, name)(value(argument, x))
        raise refusal

    try:
        formula = ast.parse(text.strip().lower().replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError):
        raise refusal from None
    return lambda x: value(formula, x)
