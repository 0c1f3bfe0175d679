"""The model of death before onset: proportional hazards, with the onset's terms and strata."""

import numpy as np

from bayes_dcssl._support._errors import ConvergenceWarning, DataWarning, listing, warn
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.npmle._penalised import bounded
from bayes_dcssl.frequentist.npmle._solution import Solution


def with_deaths(sample: Sample) -> Sample | None:
    """The sample with death as its outcome, or None if there is no death to model in this way."""
    deaths = sample.of_death()
    if deaths is None or (sample.histories and sample.histories.has_many_gap_deaths):
        return None
    if not deaths.records.outcome.right.all():
        return deaths
    warn(
        "No labeled patient died before the onset and during follow-up, so risks are the same as "
        "if death were ignored. Check that death= is on the outcome's own scale.",
        DataWarning,
    )
    return None


def solve_death(sample: Sample) -> Solution | None:
    """The fit to the labeled rows, or None if there is no death to model."""
    if (deaths := with_deaths(sample.labeled())) is None:
        return None
    solution = bounded(LabeledRows.of(deaths), 0.0, sample.encoder.design)
    if warning := warning_about_death(solution, sample.encoder.design):
        warn(warning, ConvergenceWarning)
    return solution


def warning_about_death(solution: Solution | None, design: Design) -> str | None:
    if solution is None:
        return None
    if not solution.converged:
        return "The model of death did not converge. Rely only on risks with ignore_death=True."
    held = (solution.likelihood.precision > 0) & design.unpenalised
    if not held.any():
        return None
    return (
        f"In the model of death, {listing(np.array(design.terms, object)[held])} has no finite "
        "estimate, as when nobody in a category died. A weak prior bounds it, and risks there may "
        "be a little too sure. Merge categories, or review more charts."
    )
