"""The ``bayes-dcssl`` command."""

import sys
import warnings
from typing import Annotated

import typer
from typer import Option

import bayes_dcssl as dc
from bayes_dcssl.cli._choose import choose
from bayes_dcssl.cli._examples import demo, simulate
from bayes_dcssl.cli._fit import fit
from bayes_dcssl.cli._output import tell
from bayes_dcssl.cli._risks import evaluate, predict

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (fit, predict, evaluate, choose, simulate, demo):
    app.command()(_command)


def main() -> None:
    """Run the command, turning a user's mistake into one message and exit status 1."""
    warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
    try:
        app()
    except (dc.DataError, OSError) as error:
        tell(f"Error: {error}")
        sys.exit(1)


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
