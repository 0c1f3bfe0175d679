"""One factor of a formula: a column, or arithmetic on columns with a fixed list of functions.

A formula may come from a saved file, so nothing else is accepted. A word's place decides what it
is, and a column may therefore share its name with a function or a contrast.
"""

import ast
import copy
import keyword
from collections.abc import Callable

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl.data.formula.syntax._quoting import Masked, unreadable

NUMPY = [
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "cbrt", "square", "power", "abs"),
    *("sign", "floor", "ceil", "round", "clip", "minimum", "maximum", "where", "isin"),
    *("sin", "cos", "tanh", "arcsinh"),
]
NATURAL_SPLINES, SMOOTH = {"cr", "cs", "cc"}, "s"
SPLINES = {"bs", *NATURAL_SPLINES, SMOOTH}
STATEFUL = {"center", "scale", "standardize", "poly", *SPLINES}
CONTRASTS = {
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_CALLABLE = {"C", "I", *STATEFUL, *CONTRASTS, *NUMPY, *(f"np.{name}" for name in NUMPY)}
_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Load, ast.Constant),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
# What to write in place of things that other survival packages, or other languages, accept.
_INSTEAD = {
    "cluster": "Give that column to the Cohort as cluster=, or use a group term in fit_bayes, as "
    "in (1 | site).",
    "frailty": "Use a group term in fit_bayes, as in (1 | site).",
    "offset": "To fix a coefficient, give its term a tight prior in fit_bayes, as in "
    "priors={'x': pm.Normal.dist(1, 0.001)}.",
    "strata": "Add it as a term of its own, with columns only, as in 'age + strata(sex)'. For an "
    "effect that differs by stratum, write 'age:C(sex) + strata(sex)'.",
    "tt": "Effects are constant in time. For a covariate that changes, give the Cohort changes=.",
    "Surv": "The cohort already names the outcome, so give the covariates alone.",
    **dict.fromkeys(["factor", "as.factor", "relevel"], "For categories, write C(column)."),
    **dict.fromkeys(["ns", "rcs"], "For a natural spline, write cr(x, df=4)."),
    "pspline": "For a spline whose smoothness is learned, write s(x) in fit_bayes.",
    **dict.fromkeys(["max", "min", "pmax", "pmin"], "Write maximum(a, b) or minimum(a, b)."),
    "ifelse": "Write where(condition, a, b).",
    "BitXor": "For a power, write x**2.",
    **dict.fromkeys(["And", "Or", "Not"], "Write (a > 1) & (b > 1), with | for or and ~ for not."),
    **dict.fromkeys(["In", "NotIn"], "Write isin(x, [1, 2])."),
}


class Builtin(ast.Name):
    """The name of a function or a contrast. Every other name in a factor is a column."""


class Factor:
    """A checked expression.

    Attributes
    ----------
    tree : ast.expr
    label, quoted : str
        Its name in a term, and the same with any backticks that a lone column was written in.
    columns : list of str
    in_c, outside_c : set of str
        The columns that are given directly to ``C()``, and those that are used in any other way.
    """

    def __init__(self, word_or_code: str, masked: Masked, *, is_code: bool) -> None:
        self._code, self._masked = word_or_code.strip(), masked
        self.columns: list[str] = []
        self.in_c: set[str] = set()
        self.outside_c: set[str] = set()
        self.stateful = False
        self._backticked: set[str] = set()
        try:
            if is_code:
                self.tree = self._checked(ast.parse(self._code, mode="eval").body)
            else:
                self.tree = self._word(self._code, self.outside_c)
            self.quoted = written(
                self.tree, lambda name: f"`{name}`" if name in self._backticked else name
            )
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise unreadable(masked.restore(self._code), getattr(error, "msg", "")) from None
        if isinstance(self.tree, ast.Constant):
            raise unreadable(masked.restore(self._code), "a constant cannot be a term")
        self.is_smooth = _calls_smooth(self.tree)
        if sum(map(_calls_smooth, ast.walk(self.tree))) > self.is_smooth:
            raise DataError(
                f"In {self.quoted!r}, s() is inside something else. Make it the outermost call, as "
                "in s(log(x)) or s(x):sex."
            )
        self.is_column = isinstance(self.tree, ast.Name)
        self.label = self.tree.id if isinstance(self.tree, ast.Name) else self.quoted

    def _word(self, word: str, use: set[str]) -> ast.expr:
        node = self._masked.meaning(word)
        if isinstance(node, ast.Name):
            self.columns.append(node.id)
            use.add(node.id)
            if node.id != word:
                self._backticked.add(node.id)
        return node

    def _checked(self, node: ast.AST, use: set[str] | None = None) -> ast.expr:
        if isinstance(node, ast.Name):
            # Python folds look-alike letters together in a name, so it is read from the text.
            word = node.id if self._code.isascii() else ast.get_source_segment(self._code, node)
            return self._word(word or node.id, self.outside_c if use is None else use)
        if isinstance(node, ast.Call):
            return self._call(node)
        if not isinstance(node, _ARITHMETIC):
            kind = type(getattr(node, "op", node)).__name__
            dotted = "Put a name with a dot in backticks." if kind == "Attribute" else ""
            self._refuse(ast.unparse(node) or kind, _INSTEAD.get(kind, dotted))
        for name, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, name, [self._checked(each) for each in child])
            elif isinstance(child, ast.AST):
                setattr(node, name, self._checked(child))
        return node  # type: ignore[return-value]

    def _call(self, node: ast.Call) -> ast.Call:
        name = ast.unparse(node.func)
        if name not in _CALLABLE:
            self._refuse(name, _INSTEAD.get(name) or suggestion(name, sorted(_CALLABLE)))
        self.stateful |= name in STATEFUL

        def argument(place: int | str, value: ast.expr) -> ast.expr:
            if name == "C" and place in (1, "contrasts") and ast.unparse(value) in CONTRASTS:
                return Builtin(ast.unparse(value), ast.Load())
            return self._checked(value, self.in_c if name == "C" and place == 0 else None)

        node.func = Builtin(name, ast.Load())
        node.args = [argument(place, value) for place, value in enumerate(node.args)]
        for each in node.keywords:
            if each.arg is None or each.arg.startswith("_"):
                self._refuse(ast.unparse(each), "")
            each.value = argument(each.arg or "", each.value)
        return node

    def _refuse(self, part: str, hint: str) -> None:
        restore = self._masked.restore
        raise DataError(
            f"The formula term {restore(self._code)!r} uses {restore(part)!r}, which formulas do "
            f"not allow. {hint + ' ' if hint else ''}For anything else, compute a column first."
        )


def _calls_smooth(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == SMOOTH


def in_backticks(name: str) -> str:
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"`{name}`"


def written(tree: ast.expr, spell: Callable[[str], str] = in_backticks) -> str:
    """An expression in its standard form, with each column's name as `spell` gives it."""

    class Speller(ast.NodeTransformer):
        """A rewriter that puts the user's own spelling back into a syntax tree."""

        def visit_Builtin(self, node: Builtin) -> ast.Name:
            return ast.Name(node.id, ast.Load())

        def visit_Name(self, node: ast.Name) -> ast.Name:
            return ast.Name(spell(node.id), ast.Load())

    return ast.unparse(Speller().visit(copy.deepcopy(tree)))
