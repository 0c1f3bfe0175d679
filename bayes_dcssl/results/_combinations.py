"""Linear combinations of coefficients: reading one from text, and testing several at once."""

import ast
import re
from collections.abc import Mapping

import numpy as np
from scipy import linalg, special

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl._support._typing import Floats

_ARITHMETIC = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w)|[-+*/()]")
_WORD = re.compile(r"[^-+*/]+")


def read_combination(text: str, places: Mapping[str, int | None], size: int) -> Floats:
    """The weight of each of `size` coefficients, followed by a constant.

    `places` gives each name's coefficient. None is a reference level, whose coefficient is 0.
    """
    if not isinstance(text, str):
        raise DataError(f"A contrast is text, such as 'a - b', not {type(text).__name__}.")
    names = sorted(places, key=len, reverse=True)
    tokens = []
    rest = text.strip()
    while rest:
        name = next((x for x in names if _starts_with(rest, x)), None)
        match = _ARITHMETIC.match(rest)
        if name is not None and not (match and match.end() > len(name)):
            tokens.append(f"x{names.index(name)}")
        elif match:
            name = match[0]
            tokens.append(name)
        else:
            word = _WORD.findall(rest)[0].strip()
            raise DataError(f"The fit has no term {word!r}. {suggestion(word, places)}")
        rest = rest[len(name) :].lstrip()
    unit = np.eye(size + 1)

    def value(node: ast.expr) -> Floats:
        match node:
            case ast.Name():
                place = places[names[int(node.id[1:])]]
                return np.zeros(size + 1) if place is None else unit[place]
            case ast.Constant(value=int() | float() as number):
                return number * unit[size]
            case ast.UnaryOp():
                return value(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp():
                return _combine(node.op, value(node.left), value(node.right))
        raise ValueError

    try:
        weights = value(ast.parse(" ".join(tokens), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, OverflowError):
        weights = np.zeros(size + 1)
    if not weights[:size].any() or not np.isfinite(weights).all():
        raise DataError(
            f"{text!r} is not a linear combination of the coefficients. Add and subtract terms, "
            "and multiply them by numbers, as in '10 * age' or '(a + b) / 2 - c'."
        )
    return weights


def _starts_with(text: str, name: str) -> bool:
    return text.startswith(name) and not re.match(r"[\w\[]", text[len(name) :])


def _combine(operation: ast.operator, left: Floats, right: Floats) -> Floats:
    is_number = [not side[:-1].any() for side in (left, right)]
    match operation:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if any(is_number):
            return left[-1] * right if is_number[0] else left * right[-1]
        case ast.Div() if is_number[1] and right[-1]:
            return left / right[-1]
    raise ValueError


def wald(coef: Floats, cov: Floats) -> tuple[float, float]:
    """The χ² statistic and the p-value for all of `coef` being 0. NaN if one has no variance."""
    se = np.sqrt(np.diag(cov))
    if not np.all(se > 0):
        return np.nan, np.nan
    z = coef / se
    statistic = float(z @ linalg.pinvh(cov / np.outer(se, se)) @ z)
    return statistic, float(special.chdtrc(len(z), statistic))
