"""What a formula's operators come to: how much work, and whether they do what they seem to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from formulaic.parser.types import ASTNode

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._limits import MAX_FORMULA_PRODUCTS
from bayes_dcssl._support._numerics import MAX_EXPONENT


@dataclass(frozen=True)
class Caution:
    """A doubt, which applies only if the factors `if_quantities` are quantities."""

    message: str
    if_quantities: tuple[str, ...] = ()


def check_products(root: Any) -> None:
    """Refuse a formula that would take long to multiply out, before doing so."""
    size: dict[int, float] = {}
    work = 0.0
    for node in _operations(root):
        counts = [size.get(id(each), 1.0) for each in node.args]
        symbol, left, right = node.operator.symbol, counts[0], counts[-1]
        if symbol in ("**", "^"):
            power = str(node.args[1])
            if not power.isdecimal() or not int(power):
                raise DataError("In a formula, ** takes a whole number. Write I(x**0.5), say.")
            # Anything larger is past the limit as it is.
            most = min(int(power), MAX_FORMULA_PRODUCTS.bit_length())
            work += max(left, 2.0) ** most
            size[id(node)] = min(left**most, 2.0 ** min(left, MAX_EXPONENT) - 1)
        elif symbol in (":", "*"):
            work += left * right
            size[id(node)] = left * right + (left + right) * (symbol == "*")
        else:
            size[id(node)] = sum(counts)
        if work > MAX_FORMULA_PRODUCTS:
            raise DataError(
                f"Multiplying the formula out takes more than {MAX_FORMULA_PRODUCTS:,} products of "
                "terms, which is the limit. Use lower powers or fewer interactions."
            )


def cautions(root: Any, names: Mapping[str, str]) -> Iterator[Caution]:
    """Operators that look like arithmetic and are not. `names` gives each factor as written."""

    def text(terms: list[Any]) -> str:
        return " + ".join("*".join(names.get(f.expr, f.expr) for f in t.factors) for t in terms)

    for node in _operations(root):
        symbol = node.operator.symbol
        if symbol in ("+", "in") or len(node.args) != 2:
            continue
        left, right = ([term for term in each.to_terms() if term != "1"] for each in node.args)
        a, b = text(left), text(right)
        if symbol in ("**", "^") and len(left) == 1 and right:
            yield _caution(f"{a}{symbol}{b} is only {a}", "a power", f"{a}**{b}")
        elif symbol in (":", "*") and len(left) == 1 and left == right:
            yield _caution(f"{a}{symbol}{b} is only {a}", "a square", f"{a}**2")
        elif symbol == "-" and right and not set(left) & set(right):
            difference = f"{text(left[-1:])} - {b}".strip()
            yield _caution(f"'- {b}' removes a term that is not there", "a difference", difference)
        elif symbol == "/" and len(left) == len(right) == 1:
            factors = tuple(f.expr for term in left + right for f in term.factors)
            yield _caution(f"{a}/{b} means {a} + {a}:{b}", "a ratio", f"{a} / {b}", factors)


def _caution(
    reading: str, wanted: str, arithmetic: str, if_quantities: tuple[str, ...] = ()
) -> Caution:
    message = f"In a formula, {reading}. If that is meant, write it so. For {wanted}, write "
    message += f"I({arithmetic})."
    return Caution(message, if_quantities)


def _operations(root: Any) -> list[ASTNode]:
    """Each operation after those that it acts on. A long sum is too deep for recursion."""
    found, waiting = [], [root]
    while waiting:
        if isinstance(node := waiting.pop(), ASTNode):
            found.append(node)
            waiting += node.args
    return found[::-1]
