"""The ``bayes-dcssl`` command."""

import io
import re
import sys
import warnings
from typing import Annotated

import typer
from typer import Option

import bayes_dcssl as dc
from bayes_dcssl.cli._analyses import choose, effect, evaluate, fit, predict
from bayes_dcssl.cli._cohort import cohort, sheet
from bayes_dcssl.cli._examples import demo, simulate
from bayes_dcssl.cli._options import tell

_FLAGS = {
    "date_format=": "--date-format [COLUMN=]FORMAT",
    "placeholders=": "--placeholder [COLUMN=]VALUE",
    "codes=": "--codes WORD=MEANING, or =MEANING for a blank",
    "columns=": "--column ROLE=NAME",
    "domain=": "--domain NAME=DOMAIN",
    "but=": "--but NAME=CODE",
    "result=": "--result NAME=RESULT",
    "descendants=": "--no-descendants NAME",
    "unit=": "@UNIT after the codes, with commas between several and 0 for none",
}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (cohort, fit, effect, predict, evaluate, choose, sheet, simulate, demo):
    app.command()(_command)


def main() -> None:
    """Run the command, turning a user's mistake into one message and exit status 1."""
    warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {_with_flags(message)}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Windows redirects in a narrow encoding
    try:
        app(windows_expand_args=False)  # a formula's ~ and * are not paths
    except (dc.DataError, OSError) as error:
        tell(f"Error: {_with_flags(error)}")
        sys.exit(1)


def _with_flags(message: object) -> str:
    """A message, and the options that stand here for any arguments that it names."""
    named = [
        f"{name} is {flag}"
        for name, flag in _FLAGS.items()
        if re.search(rf"\b{name}", str(message))
    ]
    return f"{message} (Here {', and '.join(named)}.)" if named else str(message)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayes-dcssl {dc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian and semi-supervised risk models for doubly censored health records."""
