"""Posterior predictive checks of the censoring."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import check_choice, check_count
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.checks._discrepancies import CURVE, Discrepancies
from bayes_dcssl.bayes.checks._turnbull import turnbull
from bayes_dcssl.bayes.checks._views import PLOTS
from bayes_dcssl.bayes.posterior._draws import Patients, Posterior
from bayes_dcssl.bayes.posterior._frailty import draw_hazard
from bayes_dcssl.data._events import Window
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.transformation import G, G_inverse

# The conventional error rate, shared equally among the checks.
_FALSE_ALARMS = 0.05
# With fewer, no tail probability could fall below a check's share of that rate.
_LEAST_REPLICATES = 200
# The central 95%, to match the intervals that users read elsewhere.
_BAND = (0.025, 0.975)
# Keeps a residual finite: this is about the nearest that a double comes to a probability of 1.
_TAIL = 1e-15
# Replicated records that are held at once, so that their arrays stay in the processor's cache.
_RECORDS_AT_ONCE = 100_000
_ADVICE = {
    "shares": "check how statuses were recorded, and whether a covariate is missing",
    "onsets": "onsets found at the first visit should be left-censored, not exact",
    "Turnbull": "try more knots, or look for times that were rounded or filled in",
    "residuals by": "a covariate may need a transform or an interaction",
    "residuals for r": "try another r, and compare with loo()",
}


class Check(Displayed):
    """The result of ``fit.check()``.

    Attributes
    ----------
    table : pandas.DataFrame
        For each check: the cell that fits worst, the ``tail_probability`` of a replicate's worst
        cell being as far out, and whether that is ``flagged``.
    details : pandas.DataFrame
        Every cell: the observed value, the replicates' mean and 95% range, and its own two-sided
        tail probability.
    curve : pandas.DataFrame
        The Turnbull estimate and its 95% band, by time.
    residuals : pandas.Series
        Each labeled patient's randomised quantile residual, standard normal if the model holds.
    skipped : list of str
        What could not be checked, and why.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        details: pd.DataFrame,
        curve: pd.DataFrame,
        residuals: pd.Series,
        skipped: list[str],
    ) -> None:
        self.table, self.details, self.curve = table, details, curve
        self.residuals, self.skipped = residuals, skipped

    @property
    def passed(self) -> bool:
        """Whether no check is flagged. A correct model fails at most about one time in twenty."""
        return not self.table["flagged"].any()

    @property
    def verdict(self) -> str:
        """The result in words."""
        failed = self.table.index[self.table["flagged"]]
        if self.passed:
            text = "Passed: the labeled rows look like cohorts drawn from the model."
        else:
            advice = [v for k, v in _ADVICE.items() if any(name.startswith(k) for name in failed)]
            text = f"Failed: the model does not reproduce the {', '.join(failed)}. "
            text += f"What to look at: {'; '.join(advice)}."
        return " ".join([text, *self.skipped])

    def plot(self, kind: str = "curve", *, ax: Any = None) -> Any:
        """Draw one view, and return its axes.

        Parameters
        ----------
        kind : {"curve", "shares", "residuals", "tests"}
        ax : matplotlib.axes.Axes, optional
        """
        check_choice("kind", kind, PLOTS)
        return PLOTS[kind](self, ax)

    def _page(self) -> Page:
        return Page("Posterior checks of the censoring", self.table, [self.verdict])


def run_checks(
    posterior: Posterior,
    patients: Patients,
    group_names: list[tuple[str, list[Any]]],
    replicates: int,
    seed: int | None,
) -> Check:
    check_count("replicates", replicates, _LEAST_REPLICATES)
    rng, outcome, n = np.random.default_rng(seed), patients.outcome, len(patients.outcome)
    at_mean = posterior.mean()
    skipped = []
    window = patients.window
    if window is None:
        skipped.append(
            "The cohort has no window, so the shares of left, exact and right were not checked, "
            "and the other checks rest on onsets imputed where they were censored."
        )
        first = outcome.upper.min() if outcome.left.any() else -np.inf
        window = Window(np.full(n, first), np.full(n, outcome.lower.max()))
    pieces = np.array_split(
        rng.integers(len(posterior), size=replicates),
        min(1 + replicates * n // _RECORDS_AT_ONCE, replicates),
    )
    typical = _replicate(posterior[pieces[0]], patients, window, rng)
    measure = Discrepancies(at_mean, patients, group_names, window, typical)
    if "residuals for r" not in measure.cells:
        skipped.append("Without covariates, r and the risk score cannot be checked.")

    # Replicates are exact wherever the window allows, so the observed rows are first brought to
    # that form. Under double censoring with a window, this changes nothing.
    bounds = [G(np.exp(at_mean.u(measure.eta, x)[0]), at_mean.r) for x in vars(outcome).values()]
    hazard = draw_hazard(bounds[0], bounds[1], rng)
    onset = at_mean.basis.invert(at_mean.baseline[0], _level(hazard, at_mean.r, measure.eta))
    seen = Outcome.censor(
        onset.clip(np.nextafter(outcome.lower, np.inf), outcome.upper), window.first, window.last
    )
    kept = outcome.exact | (outcome.left & seen.left) | (outcome.right & seen.right)
    kept &= outcome.exact if patients.window is None else True
    lower, upper = np.where(kept, [outcome.lower, outcome.upper], [seen.lower, seen.upper])
    observed = measure.of_observed(Outcome(lower, upper))

    measured, risks = [], []
    with working("Replicating", len(pieces)) as advance:
        for piece in pieces:
            measured.append(measure(_replicate(draws := posterior[piece], patients, window, rng)))
            if patients.window is None:
                risks.append(_mean_risks(draws, patients, measure.times))
            advance()

    replicated = {check: np.vstack([each[check] for each in measured]) for check in observed}
    table, details = _tabulate(measure, observed, replicated)
    band = np.quantile(np.vstack(risks) if risks else replicated[CURVE], _BAND, axis=0)
    curve = pd.DataFrame(
        {"turnbull": turnbull(outcome, measure.times), "lower": band[0], "upper": band[1]},
        pd.Index(measure.times, name="time"),
    )
    scores = -special.ndtri(np.exp(-hazard).clip(_TAIL, 1 - _TAIL))
    return Check(table, details, curve, pd.Series(scores, patients.index, name="residual"), skipped)


def _replicate(
    draws: Posterior, patients: Patients, window: Window, rng: np.random.Generator
) -> Outcome:
    """A cohort for each draw. Only the onsets inside a window need their times."""
    eta = draws.eta(patients.covariates, patients.groups)
    h = _level(rng.exponential(size=eta.shape), draws.r[:, None], eta)
    early, late = h <= draws.u(np.zeros(1), window.first), h > draws.u(np.zeros(1), window.last)
    onset = np.where(early, -np.inf, np.inf)
    for out, coef, level, inside in zip(onset, draws.baseline, h, ~(early | late), strict=True):
        out[inside] = draws.basis.invert(coef, level[inside])
    return Outcome.censor(onset, window.first, window.last)


def _level(hazard: Floats, r: Floats, eta: Floats) -> Floats:
    """The log Λ at which G(V) reaches `hazard`."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(G_inverse(hazard, r)) - eta


def _mean_risks(draws: Posterior, patients: Patients, times: Floats) -> Floats:
    """By draw and time, over the patients."""
    relative = np.exp(draws.eta(patients.covariates, patients.groups))
    cumulative, r = np.exp(draws.u(np.zeros(1), times)), draws.r[:, None]
    return np.column_stack([1 - np.exp(-G(relative * x[:, None], r)).mean(1) for x in cumulative.T])


def _tabulate(
    measure: Discrepancies, observed: dict[str, Floats], replicated: dict[str, Floats]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A check's cells are judged together by the worst, and the checks share one error rate."""
    rows, details = {}, {}
    for check, cells in measure.cells.items():
        values = np.vstack([observed[check], replicated[check]])
        spread = np.sqrt(values.var(axis=0) + measure.resolution[check] ** 2)
        distance = np.abs(values - values.mean(axis=0)) / spread
        lower, upper = np.quantile(values[1:], _BAND, axis=0)
        details[check] = cell_table = pd.DataFrame(
            {
                "observed": values[0],
                "expected": values[1:].mean(axis=0),
                "lower": lower,
                "upper": upper,
                "tail_probability": np.mean(distance >= distance[0], axis=0),
            },
            cells,
        )
        worst = cell_table.iloc[distance[0].argmax()]
        rows[check] = {
            "worst_cell": worst.name,
            "observed": worst["observed"],
            "expected": worst["expected"],
            "tail_probability": np.mean(distance.max(axis=1) >= distance[0].max()),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("check")
    table.attrs["threshold"] = max(_FALSE_ALARMS / len(table), 1 / (1 + len(replicated[CURVE])))
    table["flagged"] = table["tail_probability"] <= table.attrs["threshold"]
    return table, pd.concat(details, names=["check", "cell"])
