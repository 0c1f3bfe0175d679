"""Formulas: formulaic's language plus group terms, less anything that could run code.

Formulaic evaluates a transform as Python. A formula may come from a saved file, so each transform
is first held to arithmetic on columns and a fixed list of functions.
"""

import ast
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.code import sanitize_variable_names

from bayes_dcssl._support._errors import DataError, suggestion

_NUMPY = [
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "cbrt", "square", "power", "abs"),
    *("sign", "floor", "ceil", "round", "clip", "minimum", "maximum", "where", "isin"),
    *("sin", "cos", "tanh", "arcsinh"),
]
FUNCTIONS = {name: getattr(np, name) for name in _NUMPY}
_STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
_CONTRASTS = {
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_CALLABLE = {"C", "I", *_STATEFUL, *_CONTRASTS, *_NUMPY, *(f"np.{name}" for name in _NUMPY)}
_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.unaryop, ast.cmpop, ast.Constant),
)


@dataclass(frozen=True)
class Terms:
    """One side of a formula, and what it needs from the data."""

    formula: Any
    columns: tuple[str, ...]
    categorical: frozenset[str]  # the columns given directly to C()
    stateful: bool


def split(formula: str) -> tuple[str, dict[str, list[str]]]:
    """The formula without its group terms, and what varies by each grouping column."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text such as 'age + sex', not {formula!r}.")
    formula = formula.strip().removeprefix("~")
    groups: dict[str, list[str]] = {}
    rest, copied, opened = "", 0, []
    tokens = _tokens(formula)
    bar = None
    for i, token in enumerate(tokens):
        if token.kind is Token.Kind.OPERATOR and "~" in token.token:
            raise DataError(
                f"The formula {formula!r} has a '~'. The cohort already names the outcome, so "
                "give the covariates alone, as in 'age + sex'."
            )
        if token.kind is Token.Kind.OPERATOR and "|" in token.token:
            bar = i
        elif token.kind is Token.Kind.CONTEXT and token.token == "(":
            opened.append(i)
        elif token.kind is Token.Kind.CONTEXT and token.token == ")" and opened:
            start = opened.pop()
            if bar is None:
                continue
            around = tokens[max(start - 1, 0) : start] + tokens[i + 1 : i + 2]
            named = i - bar == 2 and tokens[i - 1].kind is Token.Kind.NAME
            if opened or bar < start or not named or any(t.token != "+" for t in around):
                break
            begin = tokens[start].source_start
            varying = formula[begin + 1 : tokens[bar].source_start]
            groups.setdefault(tokens[i - 1].token, []).append(varying)
            rest, copied, bar = rest + formula[copied:begin] + "1", token.source_start + 1, None
    if bar is not None:
        raise DataError(
            f"The formula {formula!r} has a group term that cannot be read. Add each in brackets "
            "with one grouping column, as in 'age + (1 | site) + (1 + treatment | clinic)'."
        )
    return (rest + formula[copied:]).strip() or "1", groups


@lru_cache(maxsize=256)
def parse(text: str) -> Terms:
    """Parse a formula that has no group terms."""
    columns: list[str] = []
    categorical: set[str] = set()
    stateful = False
    for token in _tokens(text, sanitize=True):
        if token.kind is Token.Kind.NAME:
            columns.append(token.token)
        elif token.kind is Token.Kind.PYTHON:
            inspector = _Inspector(token.token)
            columns += inspector.columns
            categorical |= inspector.categorical
            stateful |= inspector.stateful
    try:
        formula = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise _unreadable(text, error) from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise _unreadable(text, "give one sum of terms")
    return Terms(formula, tuple(dict.fromkeys(columns)), frozenset(categorical), stateful)


def _tokens(text: str, *, sanitize: bool = False) -> list[Token]:
    try:
        return list(sanitize_tokens(tokenize(text)) if sanitize else tokenize(text))
    except (FormulaicError, SyntaxError, IndexError) as error:
        raise _unreadable(text, error) from None


def _unreadable(text: str, reason: Any) -> DataError:
    return DataError(
        f"The formula {text!r} cannot be read: {str(reason).splitlines()[0].rstrip('.')}. "
        "Put a name with spaces or signs in backticks, as in `blood pressure`."
    )


class _Inspector(ast.NodeVisitor):
    """Lists the columns of one transform, and refuses what is not on the lists above."""

    def __init__(self, code: str) -> None:
        self._code = code
        self._aliases: dict[str, str] = {}
        self.columns: list[str] = []
        self.categorical: set[str] = set()
        self.stateful = False
        try:
            tree = ast.parse(sanitize_variable_names(code, {}, self._aliases), mode="eval")
        except SyntaxError as error:
            raise _unreadable(code, error) from None
        self.visit(tree.body)

    def visit_Name(self, node: ast.Name) -> None:
        if node.id not in _CONTRASTS:
            self.columns.append(self._aliases.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if ast.unparse(node) not in _CONTRASTS:
            self._refuse(node, "")

    def visit_Call(self, node: ast.Call) -> None:
        name = ast.unparse(node.func)
        if name not in _CALLABLE:
            self._refuse(node.func, suggestion(name, sorted(_CALLABLE)) + " ")
        self.stateful |= name in _STATEFUL
        # Formulaic pastes the text of such a call into a string of code.
        if name in _STATEFUL and {'"', "\\"} & set(ast.unparse(node)):
            self._refuse(node, "Its text has a quotation mark or a backslash. ")
        if name == "C" and node.args and isinstance(node.args[0], ast.Name):
            self.categorical.add(self._aliases.get(node.args[0].id, node.args[0].id))
        for argument in [*node.args, *node.keywords]:
            self.visit(argument)

    def generic_visit(self, node: ast.AST) -> None:
        if not isinstance(node, _ARITHMETIC):
            self._refuse(node, "")
        super().generic_visit(node)

    def _refuse(self, node: ast.AST, hint: str) -> None:
        raise DataError(
            f"The formula term {self._code!r} uses {ast.unparse(node) or type(node).__name__!r}, "
            f"which formulas do not allow. {hint}For anything else, compute a column first."
        )
