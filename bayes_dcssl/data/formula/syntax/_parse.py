"""Formulas: formulaic's language, plus group terms.

Formulaic multiplies the terms out, but it sees only keys of our own. So no column's name can clash
with another, with a function or with the syntax, and none of the user's text is run as code.
"""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._limits import MAX_DESIGN_COLUMNS, MAX_FORMULA_LENGTH
from bayes_dcssl.data.formula.syntax._algebra import Caution, cautions, check_products
from bayes_dcssl.data.formula.syntax._factor import Factor
from bayes_dcssl.data.formula.syntax._quoting import Masked, unreadable

# A grouping column, after any that it is nested in.
Path = tuple[str, ...]
_STRATA = re.compile(r"strata\((\s*[\w.]+\s*(?:,\s*[\w.]+\s*)*)\)")


@dataclass(frozen=True)
class ParsedTerms:
    """One side of a formula, written in the keys of its `factors`, and a label for each key."""

    formula: Any
    factors: dict[str, Factor]
    labels: dict[str, str]
    cautions: list[Caution]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.columns))

    @property
    def in_c(self) -> set[str]:
        """The columns that are given directly to ``C()``."""
        return {name for factor in self.factors.values() for name in factor.in_c}

    @property
    def outside_c(self) -> set[str]:
        return {name for factor in self.factors.values() for name in factor.outside_c}

    @property
    def stateful(self) -> bool:
        return any(factor.stateful for factor in self.factors.values())

    @property
    def smooths(self) -> list[str]:
        """The labels of any calls of ``s()``."""
        return [factor.label for factor in self.factors.values() if factor.is_smooth]

    def has_margin(self, key: str) -> bool:
        """Whether some term with this factor is also in the formula without it."""
        terms = {frozenset(f.expr for f in term.factors) - {"1"} for term in self.formula}
        return any(key in term and term - {key} in terms for term in terms)


def split(formula: str) -> tuple[str, dict[Path, list[str]]]:
    """The formula without its group terms, and what varies by each grouping."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text such as 'age + sex', not {formula!r}.")
    formula = formula.strip().removeprefix("~")
    masked = _masked(formula)
    text = masked.text
    groups: dict[Path, list[str]] = {}
    tokens = _tokens(formula, masked)
    rest, copied = "", 0  # the text up to `copied`, with a 1 in place of each group term
    opened = []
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
            names, slashes = tokens[bar + 1 : i : 2], tokens[bar + 2 : i : 2]
            named = len(names) > len(slashes) and all(t.kind is Token.Kind.NAME for t in names)
            named &= all(t.token == "/" for t in slashes)
            if opened or bar < start or not named or any(t.token != "+" for t in around):
                break
            begin = tokens[start].source_start
            varying = masked.restore(text[begin + 1 : tokens[bar].source_start])
            path = tuple(Factor(name.token, masked, is_code=False).label for name in names)
            for depth in range(len(path)):
                groups.setdefault(path[: depth + 1], []).append(varying)
            rest += text[copied:begin] + "1"
            copied = token.source_start + 1
            bar = None
    if bar is not None:
        raise DataError(
            f"The formula {formula!r} has a group term that cannot be read. Add each in brackets "
            "with one grouping column, or nested ones, as in "
            "'age + (1 + treatment | clinic) + (1 | region/site)'."
        )
    inner = [path[-1] for path in groups]
    if twice := [name for name in inner if inner.count(name) > 1]:
        raise DataError(
            f"The formula {formula!r} groups by {twice[0]!r} in two ways. Nest it in the same "
            "columns each time."
        )
    return masked.restore(rest + text[copied:]).strip() or "1", groups


def split_strata(formula: str) -> tuple[str, list[str]]:
    """A formula that has no group terms, less its ``strata()`` terms, and their columns."""
    masked = _masked(formula)
    text, tokens = masked.text, _tokens(formula, masked)
    rest, copied = "", 0
    columns = []
    depth = 0
    for i, token in enumerate(tokens):
        depth += token.token.count("(") - token.token.count(")")
        around = tokens[max(i - 1, 0) : i] + tokens[i + 1 : i + 2]
        alone = not depth and all(each.token == "+" for each in around)
        if alone and (call := _STRATA.match(text, token.source_start)):
            names = [name.strip() for name in call[1].split(",")]
            columns += [Factor(name, masked, is_code=False).label for name in names]
            rest += text[copied : call.start()] + "1"
            copied = call.end()
    return masked.restore(rest + text[copied:]), list(dict.fromkeys(columns))


@lru_cache(maxsize=256)
def parse(text: str) -> ParsedTerms:
    """Parse a formula that has no group terms."""
    masked = _masked(text)
    words = []
    keys: dict[str, str] = {}
    factors: dict[str, Factor] = {}
    for token in _tokens(text, masked):
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            factor = Factor(token.token, masked, is_code=token.kind is Token.Kind.PYTHON)
            # No category has a null character, so a key can be found again in a column's name.
            key = keys.setdefault(ast.dump(factor.tree), f"\0{len(keys)}\0")
            factors.setdefault(key, factor)
            words.append(f"`{key}`")
        elif token.token == ".":
            raise unreadable(text, "'.' for all other columns is not supported, so list them")
        else:
            words.append("%in%" if token.token == "in" else token.token)
    try:
        root = DefaultFormulaParser().get_ast(" ".join(words))
        check_products(root)
        formula = formulaic.Formula(" ".join(words))
    except DataError:
        raise
    except (FormulaicError, SyntaxError, ValueError, StopIteration, RecursionError) as error:
        reason = str(error)
        for key, factor in factors.items():
            reason = reason.replace(key, factor.label)
        raise unreadable(text, reason) from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise unreadable(text, "give one sum of terms")
    if len(formula) > MAX_DESIGN_COLUMNS + 1:
        raise DataError(
            f"The formula has {len(formula) - 1:,} terms, and the limit is {MAX_DESIGN_COLUMNS} "
            "design columns. Use fewer terms."
        )
    found = list(cautions(root, {key: factor.quoted for key, factor in factors.items()}))
    used = {factor.expr for term in formula for factor in term.factors}
    factors = {key: factor for key, factor in factors.items() if key in used}
    labels = {key: factor.label for key, factor in factors.items()}
    if len(set(labels.values())) < len(labels):  # as with a column called "log(x)" beside log(x)
        labels = {key: factor.quoted for key, factor in factors.items()}
    return ParsedTerms(formula, factors, labels, found)


def _masked(text: str) -> Masked:
    if len(text) > MAX_FORMULA_LENGTH:
        raise DataError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Use fewer terms, or compute some columns first."
        )
    return Masked(text)


def _tokens(text: str, masked: Masked) -> list[Token]:
    try:
        return list(tokenize(masked.text))
    except (FormulaicError, SyntaxError, IndexError) as error:
        raise unreadable(text, masked.restore(str(error))) from None
