"""Arithmetic in named values, as in "0.5 * amplitude * rabi". Nothing is executed."""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.errors import InputError, expected_names

_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "exp": np.exp}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
#: Characters in an expression. This many cannot nest deeply enough to overflow the stack.
_LONGEST = 300
_WORD = r"[^\W\d]\w*"


class Operation(NamedTuple):
    function: np.ufunc
    operands: tuple["Expression", ...]


#: A number, a name, or an operation on expressions.
Expression = float | str | Operation


def parse(text: str, known: Collection[str]) -> Expression:
    """Read an expression, with its names in lower case. `known` names may hold any characters."""
    names: list[str] = []

    def placeholder(found: re.Match[str]) -> str:
        """Python's parser would refuse some names, such as lambda."""
        if found[0] in ("pi", "π") and found[0] not in known:
            return repr(np.pi)
        names.append(found[0])
        return f"_{len(names) - 1}"

    def converted(node: ast.expr) -> Expression:
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return float(value)
            case ast.Name(id=name):
                return names[int(name[1:])]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return Operation(_OPERATORS[type(op)], (converted(operand),))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Operation(_OPERATORS[type(op)], (converted(left), converted(right)))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if (function := names[int(name[1:])]) not in _FUNCTIONS:
                    hint = expected_names(function, _FUNCTIONS)
                    raise InputError(f"{text!r} has the unknown function '{function}'; {hint}")
                return Operation(_FUNCTIONS[function], (converted(argument),))
        raise SyntaxError

    if len(text) > _LONGEST:
        raise InputError(f"{text!r:.40}… is longer than {_LONGEST} characters")
    choices = [*map(re.escape, sorted(known, key=len, reverse=True)), _WORD]
    plain = re.sub(r"(?<![\w.])([\d.]+(?:e[+-]?\d+)?)\s*(?:pi|π)\b", r"\1*pi", text.strip().lower())
    plain = re.sub(rf"(?<![\w.])(?:{'|'.join(choices)})(?!\w)", placeholder, plain)
    try:
        return converted(ast.parse(plain.replace("^", "**"), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        raise InputError(f'{text!r} is not arithmetic, as "1 + 0.5 * omega" is') from None


def names_in(expression: Expression) -> set[str]:
    if isinstance(expression, Operation):
        return set().union(*map(names_in, expression.operands))
    return {expression} if isinstance(expression, str) else set()


def is_linear(expression: Expression, names: Collection[str]) -> bool:
    """Whether it is a constant plus multiples of these names, when all other names are fixed."""
    if not isinstance(expression, Operation):
        return True
    function, operands = expression
    varies = [not names_in(operand).isdisjoint(names) for operand in operands]
    if function is np.multiply:
        keeps_linear = not all(varies)
    elif function is np.divide:
        keeps_linear = not varies[1]
    elif function is np.power and operands[1] == 1:
        keeps_linear = True
    else:
        is_additive = function in (np.add, np.subtract, np.negative, np.positive)
        keeps_linear = is_additive or not any(varies)
    return keeps_linear and all(is_linear(operand, names) for operand in operands)


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """The expression's value. The names' `values` are numbers or arrays, which broadcast."""
    if isinstance(expression, Operation):
        return expression.function(*[evaluate(each, values) for each in expression.operands])
    return values[expression] if isinstance(expression, str) else expression
