"""The value of a factor on some rows. Each row's value depends on that row and the state alone."""

import ast
import inspect
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayes_dcssl._support._errors import DataError, doubt
from bayes_dcssl._support._limits import MAX_DEGREE, MAX_DESIGN_COLUMNS
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._covariates import Covariate
from bayes_dcssl.data.formula._smooth import s
from bayes_dcssl.data.formula.syntax._factor import (
    CONTRASTS,
    NATURAL_SPLINES,
    SMOOTH,
    SPLINES,
    STATEFUL,
    Builtin,
    written,
)

_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.BitAnd: operator.and_, ast.BitOr: operator.or_},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}
# Functions whose result is true or false if their arguments are.
_SELECTING = {"minimum", "maximum", "where", "isin"}
# NumPy would take a further argument as the place to write the result.
_MOST_ARGUMENTS = {"clip": 3, "round": 2, "where": 3, "isin": 2}


@dataclass(frozen=True)
class Categories:
    """The arguments of ``C()``."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


class Evaluator:
    """An evaluator of factors. If `learning`, it fills in `state`: centres and knots by call.

    The `numeric` columns are held as categories, but are numbers outside ``C()``.

    Attributes
    ----------
    beyond : dict
        For each spline, the rows outside its knots.
    absent : list
        Each column of categories that was compared with a value that no row has, and that value.
    """

    def __init__(
        self,
        columns: Mapping[str, Covariate],
        index: pd.Index,
        state: dict[str, Any],
        *,
        numeric: list[str],
        learning: bool,
        logical_sums: bool,
    ) -> None:
        self._columns, self._state, self._numeric = columns, state, numeric
        self._learning, self._logical_sums = learning, logical_sums
        self._index, self._centred = index, False
        self.absent: list[tuple[str, Any]] = []
        self.beyond: dict[str, Mask] = {}

    def __call__(self, tree: ast.expr, *, centred: bool) -> Any:
        """A factor's value. A natural spline is `centred` if its constant would repeat a term."""
        self._centred = centred
        value = self._value(tree)
        is_text = getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U")
        return Categories(value) if is_text else value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case Builtin():
                first, *rest = node.id.split(".")
                return reduce(getattr, rest, TRANSFORMS[first])
            case ast.Name():
                column = pd.Series(self._columns[node.id], name=node.id, copy=False)
                return column.astype(float) if node.id in self._numeric else column
            case ast.List() | ast.Tuple():
                return [self._value(each) for each in node.elts]
            case ast.UnaryOp():
                return self._arithmetic(node.op, self._value(node.operand))
            case ast.BinOp():
                return self._arithmetic(node.op, self._value(node.left), self._value(node.right))
            case ast.Compare():
                sides = [self._value(each) for each in [node.left, *node.comparators]]
                for side in sides:
                    if np.any(undefined := side != side):
                        rows = np.resize(undefined, len(self._index))
                        doubt(
                            f"In {written(node)!r}, a side has no value in "
                            f"{locate(self._index, rows)}, as with the log of a negative number. "
                            "Compute the condition as a column, to decide those rows yourself."
                        )
                tests = map(self._compare, node.ops, sides, sides[1:])
                return reduce(operator.and_, tests)
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _arithmetic(self, op: ast.AST, *values: Any) -> Any:
        if any(isinstance(value, str | bytes | list) for value in values):
            raise TypeError("arithmetic needs numbers")
        if isinstance(op, ast.BitAnd | ast.BitOr | ast.Invert):
            values = tuple(map(_as_condition, values))
        elif not isinstance(op, ast.Mult | ast.Add if self._logical_sums else ast.Mult):
            values = tuple(map(_as_number, values))
        if isinstance(op, ast.Pow) and all(np.isscalar(value) for value in values):
            # Whole numbers have no largest value in Python, and their powers no bound on the work.
            power = float(np.float64(values[0]) ** values[1])
            return int(power) if power.is_integer() and isinstance(values[0], int) else power
        return _OPERATORS[type(op)](*values)

    def _compare(self, op: ast.AST, left: Any, right: Any) -> Any:
        self._check_levels(left, [right])
        self._check_levels(right, [left])
        return _OPERATORS[type(op)](left, right)

    def _check_levels(self, column: Any, values: list[Any]) -> None:
        if self._learning and isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
            levels = list(column.cat.categories)
            self.absent += [(column.name, v) for v in values if np.isscalar(v) and v not in levels]

    def _call(self, node: ast.Call) -> Any:
        assert isinstance(node.func, Builtin)
        name = node.func.id.removeprefix("np.")
        args = [self._value(each) for each in node.args]
        options = {str(each.arg): self._value(each.value) for each in node.keywords}
        if name in CONTRASTS:
            return self._value(node.func)(*args, **options)
        if name == "I":
            return TRANSFORMS["I"](*args, **options)
        if name in ("C", "isin", *STATEFUL):
            _check_fixed(name, node)
        if name == "C":
            if node.args and isinstance(first := node.args[0], ast.Name):
                args[0] = pd.Series(self._columns[first.id])
            return Categories(*args, **options)
        if name in STATEFUL:
            return self._stateful(name, node, args, options)
        function = getattr(np, name)
        most = _MOST_ARGUMENTS.get(name) or function.nin
        if (
            len(args) > most
            or {"out", "where"} & options.keys()
            or (name, len(args)) == ("where", 1)
        ):
            nest = f" Nest them, as in {name}(a, {name}(b, c))." if name.endswith("imum") else ""
            raise DataError(f"In {written(node)!r}, {name} takes {most} argument(s).{nest}")
        if name == "isin" and len(args) == 2:
            self._check_levels(args[0], list(np.ravel(np.array(args[1], dtype=object))))
        return function(*(args if name in _SELECTING else map(_as_number, args)), **options)

    def _stateful(self, name: str, node: ast.Call, args: list[Any], options: dict[str, Any]) -> Any:
        function = s if name == SMOOTH else TRANSFORMS[name]
        key = written(node)
        if key not in self._state and not self._learning:
            key = written(node, _as_in_format_1)
            if key not in self._state:
                raise DataError(f"The fit does not hold the state of {written(node)!r}. Fit again.")
        state = self._state.setdefault(key, {})
        if name == SMOOTH and options.keys() - {"k", "x"}:
            raise DataError(
                f"In {written(node)!r}, s() takes only k=, its number of knots. For a curve in "
                "each level, write 'sex + s(x):sex'."
            )
        given = inspect.signature(function).bind(*args, **options).arguments
        _check_size(written(node), given, state)
        data = given.pop(next(iter(given)))
        if name in SPLINES and not self._learning:
            given = given if name == SMOOTH else {"extrapolation": "extend"} | given
            x = np.ravel(data)
            self.beyond[written(node)] = (x < state["lower_bound"]) | (x > state["upper_bound"])
        if name in NATURAL_SPLINES and self._centred and not state:
            given.setdefault("constraints", "center")
        return function(_as_number(data), **given, _state=state)


def _as_number(value: Any) -> Any:
    """True and false as 1 and 0, as in R. NumPy would add them as a logical or."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _as_condition(value: Any) -> Any:
    """A yes/no column, which is held as numbers, as true and false."""
    if getattr(value, "dtype", None) != np.float64:
        return value
    if not np.isin(value, [0, 1]).all():
        raise TypeError("&, | and ~ need conditions, each in brackets, as in (a > 1) & (b > 1)")
    return value == 1


def _check_fixed(name: str, node: ast.Call) -> None:
    """Refuse a column in any but the first argument: each row would depend on the others."""
    for argument in [*node.args, *node.keywords][1:]:
        if any(type(each) is ast.Name for each in ast.walk(argument)):
            raise DataError(
                f"In {written(node)!r}, only the first argument of {name} can use a column. Give "
                "the others as numbers, or as text in quotation marks."
            )


def _check_size(call: str, given: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    knots = max(np.size(each.get("knots", ())) for each in (given, state))
    knots = max(knots, given.get("k", 0))
    for what, size, limit in [
        ("degree", given.get("degree", 0), MAX_DEGREE),
        ("df", given.get("df") or 0, MAX_DESIGN_COLUMNS),
        ("number of knots", knots, MAX_DESIGN_COLUMNS + 2 * MAX_DEGREE),
    ]:
        if size > limit:
            raise DataError(f"In {call!r} the {what} is {size:,}, and the limit is {limit}.")


def _as_in_format_1(name: str) -> str:
    """A column's name as it stands in the keys of the first saved format."""
    return re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", name))
