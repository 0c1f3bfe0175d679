"""Posterior predictive checks of the censoring."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import check_choice, check_count
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.checks._discrepancies import CURVE, Discrepancies, turnbull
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
    measure = Discrepancies(at_mean, patients, group_names)
    skipped = []
    window = patients.window
    if window is None:
        skipped.append(
            "The cohort has no window, so the shares of left, exact and right were not checked, "
            "and the other checks rest on onsets imputed where they were censored."
        )
        first = outcome.upper.min() if outcome.left.any() else -np.inf
        window = Window(np.full(n, first), np.full(n, outcome.lower.max()))
    if "residuals for r" not in measure.cells:
        skipped.append("Without covariates, r and the risk score cannot be checked.")

    # Replicates are exact wherever the window allows, so the observed rows are first brought to
    # that form. Under double censoring with a window, this changes nothing.
    bounds = [G(np.exp(at_mean.u(measure.eta, x)[0]), at_mean.r) for x in vars(outcome).values()]
    hazard = draw_hazard(bounds[0], bounds[1], rng)
    onset = _onset(at_mean, measure.eta, hazard)
    seen = Outcome.censor(
        onset.clip(np.nextafter(outcome.lower, np.inf), outcome.upper), window.first, window.last
    )
    kept = outcome.exact | (outcome.left & seen.left) | (outcome.right & seen.right)
    kept &= outcome.exact if patients.window is None else True
    observed = measure(
        Outcome(
            np.where(kept, outcome.lower, seen.lower), np.where(kept, outcome.upper, seen.upper)
        )
    )

    replicated, risks = [], []
    with working("Replicating", replicates) as advance:
        for i in rng.integers(len(posterior), size=replicates):
            draw = posterior[i : i + 1]
            eta = draw.eta(patients.covariates, patients.groups)[0]
            onset = _onset(draw, eta, rng.exponential(size=n))
            replicated.append(measure(Outcome.censor(onset, window.first, window.last)))
            if patients.window is None:
                v = np.exp(draw.u(eta[:, None], measure.times))
                risks.append(1 - np.exp(-G(v, draw.r)).mean(axis=0))
            advance()

    table, details = _tabulate(measure, observed, replicated)
    band = np.quantile(risks or [each[CURVE] for each in replicated], _BAND, axis=0)
    curve = pd.DataFrame(
        {"turnbull": turnbull(outcome, measure.times), "lower": band[0], "upper": band[1]},
        pd.Index(measure.times, name="time"),
    )
    scores = -special.ndtri(np.exp(-hazard).clip(_TAIL, 1 - _TAIL))
    return Check(table, details, curve, pd.Series(scores, patients.index, name="residual"), skipped)


def _onset(draw: Posterior, eta: Floats, hazard: Floats) -> Floats:
    """The times at which G(V) reaches `hazard`."""
    with np.errstate(divide="ignore", over="ignore"):
        return draw.basis.invert(draw.baseline[0], np.log(G_inverse(hazard, draw.r)) - eta)


def _tabulate(
    measure: Discrepancies, observed: dict[str, Floats], replicated: list[dict[str, Floats]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A check's cells are judged together by the worst, and the checks share one error rate."""
    rows, details = {}, {}
    for check, cells in measure.cells.items():
        values = np.array([observed[check], *(each[check] for each in replicated)])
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
    table.attrs["threshold"] = max(_FALSE_ALARMS / len(table), 1 / (1 + len(replicated)))
    table["flagged"] = table["tail_probability"] <= table.attrs["threshold"]
    return table, pd.concat(details, names=["check", "cell"])
