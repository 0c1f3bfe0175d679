"""Which design columns belong to which term of the formula, and words for each."""

import ast
import re
from dataclasses import dataclass, field

from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data.formula._matrix import INTERCEPT, MatrixBuilder
from bayes_dcssl.data.formula.syntax._factor import SPLINES, Factor, written
from bayes_dcssl.data.formula.syntax._parse import ParsedTerms


@dataclass(frozen=True)
class Term:
    """One term, as it is written (`label`) and as a reader would name it (`name`).

    `rows` has words for each of its design columns, by their `places`. A categorical main effect
    has its `levels` in order, each with a place, which is None for the reference. The columns of
    a term that `is_curve`, such as a spline, mean nothing one by one. The `penalised` places are
    those by which an ``s()`` departs from a straight line.
    """

    label: str
    name: str
    columns: list[str]
    places: list[int]
    rows: list[str]
    levels: dict[object, int | None]
    is_curve: bool
    penalised: list[int] = field(default_factory=list)


def lay_out(
    terms: ParsedTerms, made: MatrixBuilder, indicators: list[list[str]], labels: Labels
) -> list[Term]:
    """The terms of a design: those of its formula, and then its `indicators` of blanks."""
    out = []
    start = 0
    for keys, columns in made.structure():
        if columns := [column for column in columns if column != INTERCEPT]:
            out.append(_term(keys, columns, start, terms, made, labels))
            start += len(columns)
    for place, lacking in enumerate(indicators, start):
        label = indicator_name(lacking)
        words = [labels(name) for name in lacking]
        row = f"{' or '.join(words)}: missing"
        taken = [name for x in out for name in (*x.rows, *(f"{x.name}: {y}" for y in x.levels))]
        row = label if row in taken else row  # a category may itself be called "missing"
        out.append(Term(label, indicator_name(words), lacking, [place], [row], {}, is_curve=False))
    return out


def _term(
    keys: list[str],
    columns: list[str],
    start: int,
    terms: ParsedTerms,
    made: MatrixBuilder,
    labels: Labels,
) -> Term:
    """The product of the factors with these `keys`, whose design `columns` begin at `start`."""
    places = list(range(start, start + len(columns)))
    names = {key: _name(terms.factors[key], labels) for key in keys}
    known = {key: made.levels.get(terms.labels[key], []) for key in keys}
    levels = {}
    if len(keys) == 1:
        place_of = dict(zip(columns, places, strict=True))
        levels = {x: place_of.get(f"{keys[0]}[T.{x}]") for x in known[keys[0]]}
    has_reference = list(levels.values()).count(None) == 1
    has_basis = any(f"{key}[" in columns[0] and not known[key] for key in keys)
    lines = [f"{key}[1]" for key in keys if terms.factors[key].is_smooth]
    return Term(
        label=":".join(terms.labels[key] for key in keys),
        name=" × ".join(names.values()),
        columns=[name for key in keys for name in terms.factors[key].columns],
        places=places,
        rows=[_words(column, names, known) for column in columns],
        levels=levels if has_reference else {},
        is_curve=has_basis and len(columns) > 1,
        penalised=[j for j, x in enumerate(columns, start) if any(line not in x for line in lines)],
    )


def indicator_name(columns: list[str]) -> str:
    return f"missing({', '.join(columns)})"


def _name(factor: Factor, labels: Labels) -> str:
    """A factor's name, with its columns' labels and without wrappers that only encode it."""
    tree = factor.tree
    is_labeled = any(labels(name) != name for name in factor.columns)
    wrappers = ("C", "I", *(SPLINES if is_labeled else ()))
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") in wrappers and tree.args:
        return written(tree.args[0], labels)
    return written(tree, labels) if is_labeled else factor.label


def _words(column: str, names: dict[str, str], levels: dict[str, list[object]]) -> str:
    parts = re.split(":?(\0[0-9]+\0)", column)[1:]
    words = []
    for key, suffix in zip(parts[::2], parts[1::2], strict=True):
        level = next((x for x in levels[key] if suffix in (f"[T.{x}]", f"[{x}]")), suffix[1:-1])
        words.append(f"{names[key]}: {level}" if suffix else names[key])
    return " × ".join(words)
