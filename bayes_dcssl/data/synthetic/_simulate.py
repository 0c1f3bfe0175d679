"""Drawing a design, and censoring and reviewing it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, check_count, check_r, suggestion
from bayes_dcssl._support._typing import Floats, Seed
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data.columns._roles import Event
from bayes_dcssl.data.synthetic._draw import Draw
from bayes_dcssl.data.synthetic._ehr import ehr
from bayes_dcssl.data.synthetic._long_tables import as_omop, long_tables
from bayes_dcssl.data.synthetic._paper import paper

_DESIGNS: dict[str, Callable[..., Draw]] = {"paper": paper, "ehr": ehr, "warehouse": ehr}


class SyntheticCohort(Cohort):
    """A cohort from `simulate`.

    Attributes
    ----------
    truth : pandas.Series
        The true coefficients, by term.
    formula : str
        The formula that they belong to.
    site_effects : pandas.Series
        Each site's true effect, in the "ehr" design.
    tables, omop : dict of DataFrame
        In the "warehouse" design, its ``patients``, ``events`` and ``review``, and the first two as
        OMOP tables. Otherwise they are empty.
    """

    truth: pd.Series
    formula: str
    site_effects: pd.Series
    tables: dict[str, pd.DataFrame]

    def __init__(
        self,
        frame: pd.DataFrame,
        outcome: Event,
        surrogates: Mapping[str, Event],
        truth: Mapping[str, float],
        formula: str,
        site_effects: Mapping[str, float] | None = None,
        death: str | None = None,
        *,
        deaths_known_until: str | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            frame, outcome, surrogates, ("first_visit", "last_visit"),
            death=death, deaths_known_until=deaths_known_until, **options,
        )  # fmt: skip
        by_term = pd.Series(truth, name="truth", dtype=float).rename_axis("term")
        object.__setattr__(self, "truth", by_term)
        object.__setattr__(self, "formula", formula)
        by_site = pd.Series(site_effects, name="effect", dtype=float).rename_axis("site")
        object.__setattr__(self, "site_effects", by_site)
        object.__setattr__(self, "tables", dict(tables or {}))

    @property
    def omop(self) -> dict[str, pd.DataFrame]:
        return as_omop(self.tables["patients"], self.tables["events"]) if self.tables else {}


def simulate(
    design: str = "paper",
    n_labeled: int | None = None,
    n_unlabeled: int | None = None,
    r: float = 0,
    r_surrogate: float | None = None,
    seed: Seed = None,
    **parameters: Any,
) -> SyntheticCohort:
    """Draw a synthetic cohort.

    Parameters
    ----------
    design : {"paper", "ehr", "warehouse"}
        The paper's simulation design, a cohort shaped like its diabetes study, or that cohort with
        deaths after the last visit and the long tables that it came from.
    n_labeled, n_unlabeled : int, optional
        By default 200 and five times the labeled for "paper", 1,613 and 113,623 for "ehr", and
        1,613 and 20,000 for "warehouse".
    r : float
        The transformation of the true onset.
    r_surrogate : float, optional
        That of the "paper" design's surrogates, `r` by default.
    seed : int or numpy.random.Generator, optional
    **parameters
        For "paper": ``beta=(0.5, -0.3)``, ``gamma=(-0.3, 0.7)``, ``covariate_correlation=0.3``,
        ``error_correlation=0.85``, ``censoring_quantiles=(0.2, 0.8)``, ``n_surrogates=1``.
        For "ehr": ``beta=(-0.05, 0.6, -1.2)`` for age, male and white, ``n_sites=20``,
        ``site_sd=0``, ``sensitivity=0.9``, ``mean_lag=1`` (years), ``false_code_rate=0.004``
        (a year). Give ``sensitivity`` or ``false_code_rate`` as a (low, high) pair, and each site
        draws its own from that range. With ``mortality=1`` patients die at about the rate of a
        national population, and ``mortality_ratio=2`` times as fast after onset. The cohort then
        has ``death="death_age"``, and a record runs until the death. With ``death_gap=1`` as well,
        visits stop a mean of one year before it, and deaths are known until ``"registry_end"``.
        "warehouse" has those of "ehr", with ``mortality=1`` and ``death_gap=1``.

    Returns
    -------
    SyntheticCohort
        A `Cohort` that also has ``truth`` and ``formula``. The first rows are the labeled.
    """
    check_choice("design", design, _DESIGNS)
    draw = _DESIGNS[design]
    if n_labeled is None:
        n_labeled = 200 if design == "paper" else 1_613
    check_count("n_labeled", n_labeled, 1)
    if n_unlabeled is None:
        n_unlabeled = {"paper": 5 * n_labeled, "ehr": 113_623, "warehouse": 20_000}[design]
    check_count("n_unlabeled", n_unlabeled, 0)
    if r_surrogate is not None:
        parameters["r_surrogate"] = check_r(r_surrogate, "r_surrogate")
    known = list(inspect.signature(draw).parameters)[3:]
    if unknown := parameters.keys() - known:
        name = min(unknown)
        raise DataError(f"The {design!r} design has no {name!r}. {suggestion(name, known)}")
    if design == "warehouse":
        parameters.setdefault("mortality", 1)
        parameters.setdefault("death_gap", 1 if parameters["mortality"] else None)
    rng = np.random.default_rng(seed)
    drawn = draw(rng, n_labeled + n_unlabeled, check_r(r), **parameters)
    tables = None
    if design == "warehouse":
        drawn, tables = long_tables(drawn, n_labeled, rng)
    return _observe(drawn, n_labeled, tables)


def _observe(drawn: Draw, n_labeled: int, tables: Any) -> SyntheticCohort:
    window = {"first_visit": drawn.first_visit, "last_visit": drawn.last_visit}
    names = pd.array(["exact", "left", "right"], dtype=pd.Series(["text"]).dtype)

    def record(onset: Floats, n_known: int) -> tuple[Floats, Any]:
        seen = Outcome.censor(onset, *window.values())
        time, status = seen.time, seen.left + 2 * seen.right
        time[n_known:], status[n_known:] = np.nan, -1
        return time, names.take(status, allow_fill=True)

    columns = dict(zip(drawn.outcome_columns, record(drawn.onset, n_labeled), strict=True))
    surrogates = {}
    for name, onset in drawn.surrogates.items():
        surrogates[name] = (f"{name}_{drawn.time_suffix}", f"{name}_status")
        columns.update(zip(surrogates[name], record(onset, len(onset)), strict=True))
    vital = {"death_age": drawn.death, "registry_end": drawn.registry_end}
    death = {name: x for name, x in vital.items() if x is not None}
    frame = pd.DataFrame(columns | window | drawn.covariates | death, copy=False)
    return SyntheticCohort(
        frame,
        drawn.outcome_columns,
        surrogates,
        drawn.truth,
        drawn.formula,
        drawn.site_effects,
        None if drawn.death is None else "death_age",
        deaths_known_until=None if drawn.registry_end is None else "registry_end",
        tables=tables,
        **({"time_label": "Age", "time_unit": "years"} if drawn.time_suffix == "age" else {}),
    )
