"""The result of a check, and its plots."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import (
    COLOURS,
    DASHES,
    MARKERS,
    Displayed,
    Page,
    axes,
    band,
    legend,
    literal,
)
from bayes_dcssl._support._errors import DataError, check_choice
from bayes_dcssl.design._sample import SampleSummary

SHARES = "shares overall"
STATUSES = ("left", "exact", "right")
# More curves than this could not be told apart, so those that change most clearly are drawn.
_MOST_EFFECTS = 4
# Tail probabilities below this are drawn at it, so that the others stay apart.
_LEAST_DRAWN = 1e-6

# The conventional error rate, shared equally among the kinds of check.
FALSE_ALARMS = 0.05
PROPORTIONALITY, PREVALENCE, PROFILE = "proportionality", "left-censored onsets", "choice of r"
DURATION, SURVIVORS = "mortality by time since onset", "prevalent cases"
SHAPE, OVER_TIME = "shape of the hazards", "effects over time"
AT_LAST_VISIT, HEAPING = "piling at the last visit", "heaping of onsets"
_UNTESTED = (
    "Independent censoring was not tested, and cannot be: if patients who are about to fall ill "
    "drop out, risks are too low whatever the checks say. sensitivity() shows by how much."
)
_FOR_R = {
    "residuals for r": "try another r, and compare with loo()",
    PROFILE: "try another r, guided by plot('profile')",
}
_ADVICE = {
    PROPORTIONALITY: "an effect changes with time, so give that covariate's levels their own "
    "baselines with strata(), after cutting a number into a few ranges",
    PREVALENCE: "the left-censored disagree with the rest, as when the disease kills or "
    "old onsets are missed, for which fit from the first visit with Cohort(entry=)",
    DURATION: "mortality depends on the time since onset, so the chance of an unseen onset "
    "may be wrong, which matters less the fewer deaths there are long after a last visit",
    SURVIVORS: "the left-censored disagree with the rest, as when old onsets are missed, for "
    "which fit from the first visit with Cohort(entry=)",
    SHAPE: "a hazard changes faster than its spline can, so try more knots, and trust risks less "
    "near that time",
    "shares": "check how statuses were recorded, and whether a covariate is missing",
    "onsets at the first": "onsets found at the first visit should be left-censored, not exact",
    AT_LAST_VISIT: "an onset that was only found at the last visit should be an Interval from the "
    "visit before, unless the onset itself ended the record",
    HEAPING: "dates that were rounded or guessed should be an Interval that holds the true one",
    OVER_TIME: "the hazard does not follow how a term's effect changes with time",
    "Turnbull": "try more knots, or look for times that were rounded or filled in",
    "residuals by": "a covariate may need a transform or an interaction",
}
# Drop-out before an onset leaves too few new cases beside the left-censored, and fails these.
_FROM_DROP_OUT = (
    PREVALENCE,
    SURVIVORS,
    PROPORTIONALITY,
    OVER_TIME,
    "shares",
    "Turnbull",
    "residuals",
)
_DROP_OUT = (
    "drop-out of those who are about to fall ill could do the same, and entry= would only hide it"
)


# --- The views of a `Check`.


def _words(check: Any, name: str) -> str:
    return literal(check.table.attrs["labels"].get(name, name))


def _curve(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    curve = check.curve
    label = "95% of replicates" if SHARES in check.table.index else "95% posterior band"
    band(ax, curve.index, curve["lower"], curve["upper"], COLOURS[0], label=label)
    ax.plot(curve.index, curve["turnbull"], "o-", color="black", ms=3, label="Turnbull estimate")
    ax.set(xlabel=literal(check.table.attrs["time"]), ylabel="Share with onset", ylim=(0, None))
    legend(ax)
    return ax


def _shares(check: Any, ax: Any) -> Any:
    if SHARES not in check.table.index:
        raise DataError("The shares were not checked. Give the Cohort a window=.")
    ax = axes(ax)
    panels = {
        SHARES: "",
        "shares by first visit": "\nfirst visit",
        "shares by risk score": "\nrisk",
    }
    ticks: dict[Any, str] = {}
    for name in [name for name in panels if name in check.table.index]:
        cells = check.details.xs(name)
        size = len(cells) // len(STATUSES)
        x = max(ticks, default=-2) + 2 + np.arange(size)
        for i, status in enumerate(STATUSES):
            part, at = cells.iloc[i * size : (i + 1) * size], x + 0.25 * (i - 1)
            ax.vlines(at, part["lower"], part["upper"], color=COLOURS[i], alpha=0.35, linewidth=6)
            ax.plot(at, part["observed"], MARKERS[i], color=COLOURS[i], mec="black", mew=0.5, ms=5,
                    label=status if name == SHARES else None)  # fmt: skip
        ticks |= {at: cell.split(", ")[1] for at, cell in zip(x, cells.index, strict=False)}
        ticks[x[(size - 1) // 2]] += panels[name]
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set(xlabel="Patients, by quartile", ylabel="Share (bars: 95% of replicates)", ylim=(0, None))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax


def _residuals(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    order = np.argsort(check.residuals.to_numpy())
    residuals = check.residuals.to_numpy()[order]
    weights = np.ones(len(order)) if check.weights is None else check.weights[order]
    # Each chart counts for its share of Kish's effective number, which without weights is 1.
    weights = weights * weights.sum() / (weights @ weights)
    rank, n = np.cumsum(weights) + (1 - weights) / 2, weights.sum()
    low, middle, high = (
        special.ndtri(special.betaincinv(rank, n + 1 - rank, q)) for q in (0.025, 0.5, 0.975)
    )
    band(ax, middle, low - middle, high - middle, COLOURS[0], label="95% pointwise band")
    ax.plot(middle, residuals - middle, ".", color="black", ms=3, label="Patients")
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual less its expectation")
    legend(ax)
    return ax


def _tests(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    table = check.table
    tails, flagged = table["tail_probability"], table["flagged"]
    y = np.arange(len(table))
    ax.set_xlim(tails.to_numpy(float).min(initial=1e-3).clip(_LEAST_DRAWN) / 2, 1.5)
    x = tails.clip(lower=_LEAST_DRAWN)
    ax.plot(x[~flagged], y[~flagged], "o", color=COLOURS[0], ms=8, label="passed")
    ax.plot(x[flagged], y[flagged], "X", color=COLOURS[1], ms=8, label="flagged")
    ax.axvline(table.attrs["threshold"], color="grey", linestyle="--", label="threshold")
    ax.set_yticks(y, [_words(check, name) for name in table.index])
    ax.set(
        xscale="log", xlabel="Tail probability", ylabel="Check", ylim=(max(len(y), 1) - 0.5, -0.5)
    )
    legend(ax)
    return ax


def _effects(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    terms = check.effects.index.unique("term")
    tails = check.details.xs("change with time", level="cell")["tail_probability"].to_numpy()
    shown = terms[np.sort(np.argsort(tails, kind="stable")[:_MOST_EFFECTS])]
    for i, term in enumerate(shown):
        rows = check.effects.xs(term)
        rows = rows.mul(rows["sd"], axis=0)
        style = {"color": COLOURS[i]}
        band(ax, rows.index, rows["lower"], rows["upper"], COLOURS[i])
        ax.axhline(rows["estimate"].iloc[-1], linewidth=0.8, **style)
        label = f" {_words(check, term)}"
        ax.plot(rows.index, rows["estimate"], DASHES[i], linewidth=2, label=label, **style)
    ax.set(
        xlabel=literal(check.table.attrs["time"]) + " at which follow-up is cut off",
        ylabel="Coefficient for one SD",
    )
    legend(ax)
    return ax


def _profile(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    profile = check.profile
    ax.plot(profile.index, profile, "o-", color=COLOURS[0], label="profile")
    ax.axhline(-special.chdtri(1, 0.05) / 2, color="grey", linestyle="--", label="95% limit")
    fitted = check.details.xs("best r", level="cell")["expected"].item()
    ax.plot(fitted, profile[fitted], "s", color=COLOURS[1], ms=9, mfc="none", label="this fit")
    ax.set(xlabel="r", ylabel="Log-likelihood less its maximum")
    legend(ax)
    return ax


# Each view, and the attribute that it draws.
PLOTS = {
    "tests": (_tests, "table"),
    "proportionality": (_effects, "effects"),
    "profile": (_profile, "profile"),
    "curve": (_curve, "curve"),
    "shares": (_shares, "curve"),
    "residuals": (_residuals, "residuals"),
}


# --- The result of a check.


@dataclass
class Findings:
    """The results of some checks. `rows` and `details` are by check, and `parts` by attribute."""

    rows: dict[str, dict[str, Any]] = field(default_factory=dict)
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    parts: dict[str, Any] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    effects: Callable[[], pd.DataFrame] | None = None
    r_may_help: bool = True

    def add(self, check: str, cells: pd.DataFrame, worst: Any, tail_probability: float) -> None:
        """Record a check, whose `worst` cell is at this place among the `cells`."""
        self.details[check] = cells
        row = cells.iloc[worst]
        self.rows[check] = {"worst_cell": row.name, **row[["observed", "expected"]]}
        self.rows[check]["tail_probability"] = min(tail_probability, 1.0)


class Check(Displayed):
    """The result of ``fit.check()``. An attribute is None if its check was not made.

    Attributes
    ----------
    table : pandas.DataFrame
        For each check: the cell that fits worst, the ``tail_probability`` of a worst cell being as
        far out if the model holds, and whether that is ``flagged``.
    details : pandas.DataFrame
        Every cell: the observed value, its mean and 95% range if the model holds, and its own
        two-sided tail probability. For a score test, the value is a normal score.
    twin : pandas.DataFrame
        The NPMLE's coefficients, beside those of its twin with entry at the first visit.
    profile : pandas.Series
        For a frequentist fit: by r, the log-likelihood less its maximum.
    curve : pandas.DataFrame
        For a posterior: the Turnbull estimate and its 95% band, by time.
    residuals : pandas.Series
        For a posterior: each labeled patient's randomised quantile residual, which is standard
        normal if the model holds.
    weights : ndarray or None
        Those of the residuals, if charts had unequal chances of review.
    skipped : list of str
        What could not be checked, and why.
    """

    _title = "Posterior checks"

    def __init__(self, findings: Findings, summary: SampleSummary, finest: float = 0.0) -> None:
        """`finest` is the least tail probability that the checks can show."""
        columns = ["worst_cell", "observed", "expected", "tail_probability"]
        self.table = table = pd.DataFrame(findings.rows.values(), list(findings.rows), columns)
        table.index.name = "check"
        kinds = {PROPORTIONALITY if x.startswith(PROPORTIONALITY) else x for x in findings.rows}
        table.attrs["threshold"] = max(FALSE_ALARMS / max(len(kinds), 1), finest)
        table["flagged"] = table["tail_probability"] <= table.attrs["threshold"]
        words = summary.attach(table).attrs["labels"]
        forms = f"{PROPORTIONALITY} ({{}})", "their effect of {}"
        words |= {form.format(k): form.format(x) for k, x in words.items() for form in forms}
        self.details = pd.DataFrame()
        if findings.details:
            self.details = pd.concat(findings.details, names=["check", "cell"])
        self.details.attrs = dict(table.attrs, level=0.95)
        self.twin = findings.parts.get("twin")
        self.profile = findings.parts.get("profile")
        self.curve = findings.parts.get("curve")
        self.residuals = findings.parts.get("residuals")
        self.weights = findings.parts.get("weights")
        self.skipped = findings.skipped
        self._words = words if summary.labels.names else {}
        self._make_effects = findings.effects
        self._advice = _FOR_R | _ADVICE if findings.r_may_help else _ADVICE

    @cached_property
    def effects(self) -> pd.DataFrame | None:
        """By term and time, the NPMLE if follow-up had ended then, with its 95% interval."""
        if self._make_effects is None:
            return None
        effects = self._make_effects()
        effects.attrs = dict(self.table.attrs, level=0.95)
        return effects

    @property
    def passed(self) -> bool:
        """Whether no check is flagged. A correct model fails at most about one time in twenty."""
        return not self.table["flagged"].any()

    @property
    def verdict(self) -> str:
        """The result in words, with what was not tested."""
        failed = self.table.index[self.table["flagged"]]
        if self.table.empty:
            text = "There was nothing to check."
        elif self.passed:
            text = "Passed: the labeled rows look like cohorts drawn from the model."
        else:
            advice = [
                v for k, v in self._advice.items() if any(name.startswith(k) for name in failed)
            ]
            advice += [_DROP_OUT] * any(name.startswith(_FROM_DROP_OUT) for name in failed)
            names = ", ".join(self._words.get(name, name) for name in failed)
            text = f"Failed: the model does not reproduce the {names}. "
            text += f"What to look at: {'; '.join(advice)}."
        return " ".join([text, *self.skipped, _UNTESTED])

    def plot(self, kind: str = "curve", *, ax: Any = None) -> Any:
        """Draw one view, and return its axes.

        Parameters
        ----------
        kind : {"tests", "proportionality", "profile", "curve", "shares", "residuals"}
            The last three are for a posterior, and "profile" is for a frequentist fit.
        ax : matplotlib.axes.Axes, optional
        """
        check_choice("kind", kind, PLOTS)
        view, needs = PLOTS[kind]
        if getattr(self, needs) is None:
            views = [name for name, (_, part) in PLOTS.items() if getattr(self, part) is not None]
            raise DataError(f"This check has no {kind!r} view. Choose from {views}.")
        return view(self, ax)

    def _page(self) -> Page:
        return Page(self._title, self.table.rename(index=self._words), [self.verdict])
