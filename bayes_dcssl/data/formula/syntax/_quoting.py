"""Hiding a formula's quoted names and text, so that no parser can take them for syntax."""

import ast
import re

from bayes_dcssl._support._errors import DataError

_QUOTED = re.compile(r"""`[^`]+`|(?:\b[rRuU])?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")""", re.S)


class Masked:
    """A formula in whose `text` everything in quotes or backticks is a plain word of our own."""

    def __init__(self, formula: str) -> None:
        self._formula, self._prefix = formula, "q_"
        while self._prefix in formula:
            self._prefix = f"q{self._prefix}"
        self._hidden: dict[str, str] = {}
        self.text = _QUOTED.sub(self._hide, formula)

    def _hide(self, match: re.Match[str]) -> str:
        word = f"{self._prefix}{len(self._hidden)}_"
        self._hidden[word] = match[0]
        return word

    def restore(self, text: str) -> str:
        """Part of `text` as it was written."""
        return re.sub(rf"{self._prefix}\d+_", lambda m: self._hidden.get(m[0], m[0]), text)

    def meaning(self, word: str) -> ast.Name | ast.Constant:
        """The column or the text that a word stands for."""
        written = self._hidden.get(word)
        if written is None:
            return ast.Name(self.restore(word), ast.Load())
        if written.startswith("`"):
            return ast.Name(written[1:-1], ast.Load())
        try:
            return ast.Constant(ast.literal_eval(written))
        except SyntaxError as error:
            raise unreadable(self._formula, error) from None


def unreadable(text: str, reason: object) -> DataError:
    first_line = (str(reason).splitlines() or ["it is nested too deeply"])[0]
    return DataError(
        f"The formula {text!r} cannot be read: {first_line.rstrip('.')}. "
        "Put a name with spaces or signs in backticks, as in `blood pressure`."
    )
