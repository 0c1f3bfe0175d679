"""From a cohort of new users to each arm's risk, with the balance that it rests on.

References
----------
VanderWeele and Ding (2017), Annals of Internal Medicine 167, 268-274.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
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
from bayes_dcssl._support._errors import (
    DataError,
    DataWarning,
    check_choice,
    check_level,
    listing,
    listing_doubts,
    warn,
)
from bayes_dcssl._support._suppression import is_small
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._covariates import categories, is_blank
from bayes_dcssl.data._flow import Fitted
from bayes_dcssl.data._records import FOLLOW_UP, ITS_OWN, OUTCOME, OWN_OUTCOME, Changes, Records
from bayes_dcssl.data._table import answering, find, locate, plain
from bayes_dcssl.design._capabilities import CHART_COVARIATES, GROUPS, refuse_unsupported
from bayes_dcssl.design._design import is_from_charts
from bayes_dcssl.design._parse import in_backticks
from bayes_dcssl.design._prepare import (
    SplitFormula,
    complete,
    prepare_records,
    screened,
)
from bayes_dcssl.design._sample import Sample
from bayes_dcssl.evaluation._evaluate import has_gaps
from bayes_dcssl.frequentist._diagnostics import check_sampling
from bayes_dcssl.prediction._horizons import Times, read_times
from bayes_dcssl.treatment._estimate import (
    LEAST_AT_RISK,
    TARGETS,
    Curves,
    Estimate,
    Outcomes,
    Propensity,
)

_SYNONYMS = {"all": "everyone", "ate": "everyone", "att": "treated", "ato": "overlap"}
_MOST_ARMS, _MOST_TIMES = 10, 200
# Overlap is poor if over this share of the target has under the second of an arm's usual chance.
_POOR, _UNLIKELY = 0.03, 0.05
# An arm's charts need so many onsets by a time for its risk to have limits.
_LEAST_ONSETS = 3
# An arm's charts need so many clusters. A term that correlates so with a later code is its copy.
_LEAST_CLUSTERS, _COPY = 3, 0.9
# The usual limit of a standardised difference.
_BALANCED = 0.1
# The times of a plotted curve, and the bins of a plotted score.
_POINTS, _BINS = 24, 40
_NUMBERS = ["estimate", "se", "lower", "upper"]


class TreatmentEffect(Displayed, Fitted):
    """Each arm's risk, and its contrasts with the first. It holds nothing of any one patient.

    It comes from `treatment_effect`. Its constructor is not public.

    Attributes
    ----------
    table : pandas.DataFrame
        ``quantity``, ``arm``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``. The
        quantities are ``risk``, ``difference``, ``ratio``, and ``hazard_ratio``, which is over all
        of the follow-up. A ratio has the ``e_value`` of its estimate, and ``e_value_of_limit``.
    balance : pandas.DataFrame
        By term and arm, the standardised difference from the first arm, ``before`` and ``after``
        weighting.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        balance: pd.DataFrame,
        curves: pd.DataFrame,
        scores: pd.DataFrame,
        title: str,
        notes: list[str],
        charts: tuple[list[str], int, int],
    ) -> None:
        self.table, self.balance, self._curves, self._scores = table, balance, curves, scores
        self._title, self._notes, self._counts = title, notes, charts

    def plot(self, kind: str = "risk", *, ax: Any = None) -> Any:
        """Draw the ``"risk"``, the ``"balance"`` or the ``"overlap"``, and return the axes."""
        check_choice("kind", kind, ("risk", "balance", "overlap"))
        if kind == "balance":
            return _plot_balance(self.balance, ax)
        ax, handles = axes(ax), {}
        for k, (arm, rows) in enumerate(self._curves.groupby("arm", sort=False)):
            style = {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}
            if kind == "risk":
                [handle] = ax.plot(rows["time"], rows["estimate"], **style)
                band(ax, rows["time"], rows["lower"], rows["upper"], style["color"], 2)
            else:
                edges = np.linspace(0, 1, _BINS + 1)
                handle = ax.stairs(self._scores[arm], edges, linewidth=1.5, **style)
            handles[literal(arm)] = handle
        if kind == "risk":
            ax.set(xlabel=literal(self.table.attrs["time"]), ylabel="Risk of onset", xlim=(0, None))
        else:
            reference = literal(self._scores.columns[0])
            ax.set(xlabel=f"Chance of an arm other than {reference}", ylabel="Share of the arm")
        ax.set_ylim(0, None)
        legend(ax, handles.values(), handles)
        return ax

    def _charts(self) -> tuple[list[str], int, int]:
        return self._counts

    def _page(self) -> Page:
        return Page(self._title, self.table.set_index(["quantity", "arm", "time"]), self._notes)


def _plot_balance(balance: pd.DataFrame, ax: Any) -> Any:
    if balance.empty:
        raise DataError("There is no confounder to plot.")
    sizes = balance[["before", "after"]].abs().groupby(level="term").max().sort_values("before")
    ax = axes(ax, (6.0, 1.2 + 0.2 * len(sizes)))
    for k, (name, values) in enumerate(sizes.items()):
        ax.plot(values.array, range(len(sizes)), MARKERS[k], color=COLOURS[1 - k], label=name, ms=5)
    ax.axvline(_BALANCED, color="0.6", linestyle="--", linewidth=0.8)
    words = balance.attrs["labels"]
    ax.set_yticks(range(len(sizes)), [literal(words.get(x, x)) for x in sizes.index])
    ax.set(xlabel="Absolute standardised difference", ylim=(-0.5, len(sizes) - 0.5))
    legend(ax, title="Weighting")
    return ax


def treatment_effect(
    cohort: Cohort,
    treatment: str,
    confounders: str | Sequence[str],
    times: Times,
    *,
    target: str = "everyone",
    level: float = 0.95,
    semi_supervised: bool = True,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
    ignore_death: bool = False,
) -> TreatmentEffect:
    """Compare the arms' risks, with a propensity score from everyone and onsets from the charts.

    Parameters
    ----------
    cohort : Cohort
        Its times start with the treatment, as those of a warehouse's ``index=`` do.
    treatment : str
        The column of arms. Its first level is the reference.
    confounders : str or sequence of str
        The terms of the propensity score, as in a formula. Everyone must have them at the start.
    times : float or sequence of float
    target : {"everyone", "treated", "overlap"}
        Whose risks these are. The last is those who might well have had any arm.
    level : float
    semi_supervised : bool
        Use the surrogates, if there are any, to narrow the intervals.
    auxiliary, missing
        As in `fit_ssl`.
    ignore_death : bool
        Give the risks as if nobody died.

    Returns
    -------
    TreatmentEffect
    """
    target = _SYNONYMS.get(plain(target), target)
    check_choice("target", target, TARGETS)
    check_level(level)
    formula = (
        confounders if isinstance(confounders, str) else " + ".join(map(in_backticks, confounders))
    )
    given = _from_the_start(records_of(cohort), treatment, formula or "1", ignore_death)
    at = np.unique(read_times(times, "times", given.in_years))
    if len(at) > _MOST_TIMES or at.min() <= 0:
        raise DataError(f"times takes up to {_MOST_TIMES} times after 0, such as [1, 5].")
    with_codes = semi_supervised and bool(given.surrogates)
    sample, arms = _sample_of(
        given, treatment, formula or "1", auxiliary if with_codes else (), missing
    )
    records = given.take(sample.rows)
    if target == "treated" and len(arms.categories) > 2:
        raise DataError("target='treated' needs two arms. Take those with cohort.subset.")
    arm, x = arms.codes.astype(np.int64), sample.covariates
    check_sampling(records, [treatment, *sample.terms], np.column_stack([arm, x]))
    _check_design(records, sample, arms)
    gaps = has_gaps(records)
    records = records.within_registry()[0] if gaps else records
    records, extra = screened(records, sample.auxiliary, np.empty((len(arm), 0)))
    used = records if with_codes else replace(records, surrogates={})
    enough = _reach(records, arms, at)
    found = Outcomes(used, extra, arm, x, gaps)
    size = _standing_for(records_of(cohort), sample.rows)
    propensity = Propensity(x, arm, size * found.at_risk, target)
    _check_overlap(propensity, arms, target, records.frame.index)
    curves, names = Curves(records, arm, propensity, found, size), arms.categories.tolist()
    rows = [
        row for k, time in enumerate(at) for row in _at(curves, names, time, level, enough[:, k])
    ]
    for name, own in zip(names[1:], curves.log_hazard_ratios(), strict=True):
        rows.append(["hazard_ratio", name, np.nan, *_ratio(own, curves, level)])
    table = pd.DataFrame(rows, columns=["quantity", "arm", "time", *_NUMBERS])
    order = pd.Categorical(table["quantity"], ["risk", "difference", "ratio", "hazard_ratio"])
    table = _with_e_values(
        table.iloc[np.argsort(order.codes, kind="stable")].reset_index(drop=True)
    )
    grid = np.linspace(0, at[-1], _POINTS + 1)
    drawn = [
        [x, t, *_risk(curves.risk(k, t), curves, level)] for k, x in enumerate(names) for t in grid
    ]
    edges = np.linspace(0, 1, _BINS + 1)
    bins = [np.histogram(1 - propensity.chances[arm == k, 0], edges)[0] for k in range(len(names))]
    labels = records.labels
    scores = {
        k: x * ~is_small(x, labels.min_count or 1) / x.sum()
        for k, x in zip(names, bins, strict=True)
    }
    balance = _balance(sample, arms, size, size * found.at_risk * propensity.weights)
    labels.attach(balance, words=sample.encoder.design.words(labels))
    idle = int(np.sum(~records.outcome.counted))
    return TreatmentEffect(
        labels.attach(table, level),
        balance,
        pd.DataFrame(drawn, columns=["arm", "time", *_NUMBERS]),
        pd.DataFrame(scores),
        *_in_words(records, treatment, target, balance, gaps),
        (sample.encoder.columns, len(records.labeled), idle),
    )


# --- Reading the cohort.


def _from_the_start(records: Records, treatment: str, formula: str, ignore_death: bool) -> Records:
    """The records with their first values, once it is clear that all of them start at 0."""
    parsed = SplitFormula.of(formula)
    columns = [treatment, *parsed.columns]
    name = find(records.frame, treatment).name
    refuse_unsupported("treatment_effect", {GROUPS: formula} if parsed.varying else {})
    if answering(parsed.columns, name) or parsed.stratifying:
        raise DataError("The confounders are plain terms, with no strata() and not the treatment.")
    roles = (records.roles.get(find(records.frame, x).name) for x in columns)
    if later := [x for x, role in zip(columns, roles, strict=True) if role in (FOLLOW_UP, OUTCOME)]:
        raise DataError(
            f"Column {listing(later)} is part of the follow-up, so the treatment may have changed "
            "it. Use what was known at the start."
        )
    if records.changes.among([treatment]):
        raise DataError(
            f"Column {name!r} changes, but an arm is fixed at the start. End follow-up at a "
            "switch, as a warehouse's on_treatment= does, or use fit_ssl."
        )
    blanks = {x: find(records.frame, x).isna().to_numpy() for x in columns}
    unknown = [x for x, blank in blanks.items() if is_from_charts(blank, records)]
    if unknown := unknown or records.unknown_among(columns):
        refuse_unsupported("treatment_effect", {CHART_COVARIATES: listing(unknown)})
    for each in records.landmarks_of(columns):
        if each.end.any():
            raise DataError(
                f"Column {listing(each.covariates)} is known only from {each.name!r}, so the "
                "treatment may have changed it. Use what was known at the start."
            )
    window, outcome = records.window, records.outcome
    starts = [x for x in (None if window is None else window.first, records.entry) if x is not None]
    opening = outcome.left & (outcome.upper > 0)  # an interval from 0, if the records start there
    if any(x.any() for x in starts) or (opening.any() and not starts):
        raise DataError(
            "treatment_effect needs times that start at 0 with the treatment, and these records "
            "start later. Give a warehouse index=, or a Cohort origin= the day of that start."
        )
    records = replace(
        records, frame=records.first_values, changes=Changes(), landmarks=(), partial={}
    )
    records = replace(records, outcome=replace(outcome, lower=np.where(opening, 0, outcome.lower)))
    if (whole := records.surrogates.get(OWN_OUTCOME)) is not None:
        records = replace(records.as_if_reviewed(), outcome=whole, surrogates={})
    records = records.dated()
    return replace(records, death=None, alive_until=None) if ignore_death else records


def _standing_for(records: Records, rows: Ints) -> Floats:
    """The patients whom each row stands for: 1, unless the table has only the drawn charts."""
    drawn = records.as_drawn()
    if len(drawn.labeled) < len(drawn.frame) or drawn.weights is None:
        return np.ones(len(rows))
    return drawn.weights[rows] / drawn.weights[rows].mean()


@listing_doubts()
def _sample_of(
    records: Records, treatment: str, formula: str, auxiliary: Any, missing: str
) -> tuple[Sample, pd.Categorical]:
    """Everyone's confounders, and their arms."""
    check_choice("missing", missing, ("raise", "drop", "indicator"))
    column = find(records.frame, treatment)
    arms, everyone = categories(column), np.ones(len(column), dtype=bool)
    rows = np.flatnonzero(
        complete(records.frame, [(treatment, is_blank(arms))], everyone, missing, ())
    )
    names = records.auxiliary_columns(auxiliary)
    own = replace(records.as_if_reviewed(), death=None, entry=None, cluster=None).take(rows)
    options: Any = {"whole_cohort": True, "auxiliary": names, "missing": missing}
    sample = prepare_records(own, formula, ["treatment_effect"], **options)
    sample = replace(sample, rows=rows[sample.rows])
    arms = arms[sample.rows].remove_unused_categories()
    if not 2 <= len(arms.categories) <= _MOST_ARMS:
        raise DataError(
            f"Column {column.name!r} has {len(arms.categories):,} level(s), and a treatment needs "
            f"2 to {_MOST_ARMS} arms. Give index= each arm's own codes or a column 'arm', or cut "
            "a dose into ranges."
        )
    return sample, arms


def _check_design(records: Records, sample: Sample, arms: pd.Categorical) -> None:
    """No confounder may copy a code, and each arm's charts must be in several clusters."""
    x = sample.covariates - sample.covariates.mean(axis=0)
    sizes = np.linalg.norm(x, axis=0)
    for name, code in records.surrogates.items():
        later = 1.0 * (~code.right & (code.time > 0))
        later -= later.mean()
        if (copies := np.abs(later @ x) > _COPY * sizes * np.linalg.norm(later)).any():
            raise DataError(
                f"Term {listing(np.array(sample.terms)[copies].tolist())} says who gets {name!r} "
                "later, so the treatment may have changed it. Use what was known at the start."
            )
    if records.cluster is not None:
        rows = records.labeled
        counts = pd.Series(records.cluster[rows]).groupby(arms.codes[rows]).nunique()
        if counts.min() < _LEAST_CLUSTERS:
            raise DataError(
                f"The charts of the arm {arms.categories[counts.idxmin()]!r} are in {counts.min()} "
                f"cluster(s), and a variance needs {_LEAST_CLUSTERS}. If each cluster has every "
                "arm, make it a confounder, as in C(site), in place of cluster=."
            )


def _reach(records: Records, arms: pd.Categorical, times: Floats) -> Mask:
    """By arm and time, whether the charts have enough onsets for limits. Too late a time fails."""
    outcome, out = records.outcome.from_entry(), []
    for k, name in enumerate(arms.categories.tolist()):
        own = outcome[(arms.codes[records.labeled] == k) & outcome.counted]
        if own.right.all():
            raise DataError(
                f"No chart of the arm {name!r} has a new onset. Review more of them, or if it is "
                "no arm, leave it out of index=."
            )
        latest = np.sort(own.time)[-LEAST_AT_RISK:][0]
        if times[-1] > (own.time.max() if len(records.labeled) == len(arms) else latest):
            raise DataError(
                f"Too few charts of the arm {name!r} are followed to {times[-1]:g}. Ask for times "
                f"up to {latest:.3g}, on the cohort's own scale. With on_treatment=, check that "
                "the events have their end."
            )
        out.append(np.searchsorted(np.sort(own.upper), times, "right") >= _LEAST_ONSETS)
    if not np.all(out):
        warn(
            f"An arm's charts have under {_LEAST_ONSETS} onsets by "
            f"{listing(times[~np.all(out, 0)])}, so there are no limits then. Ask for a later "
            "time, or review more charts.",
            DataWarning,
        )
    return np.array(out)


def _check_overlap(own: Propensity, arms: pd.Categorical, target: str, index: pd.Index) -> None:
    relative = own.chances / own.chances.mean(axis=0)
    unlikely = np.any(relative[:, : 1 if target == "treated" else None] < _UNLIKELY, axis=1)
    if own.tilt.sum() < LEAST_AT_RISK:
        raise DataError(
            "The confounders tell every patient's arm, so the arms cannot be compared. Leave out "
            "any that is a consequence or a copy of the treatment."
        )
    if (share := np.average(unlikely, weights=own.tilt)) > _POOR and target != "overlap":
        raise DataError(
            f"Overlap is poor: {share:.0%} of the target had next to no chance of another arm, "
            f"such as those in {locate(index, unlikely)}. A few patients would stand for them "
            "all. Pass target='overlap', for those who might have had either."
        )


# --- The tables.


def _half_width(estimate: Estimate, curves: Curves, level: float) -> tuple[float, float]:
    se, freedom = curves.error(estimate.influence)
    return se, se * special.stdtrit(freedom, (1 + level) / 2)


def _risk(own: Estimate, curves: Curves, level: float) -> list[float]:
    """With limits that are symmetric in the logarithm of its cumulative hazard."""
    se, half = _half_width(own, curves, level)
    if not 0 < own.value < 1:
        return [float(np.clip(own.value, 0, 1)), se, np.nan, np.nan]
    hazard = -np.log1p(-own.value)
    with np.errstate(over="ignore"):
        factors = np.exp(np.array([-half, half]) / (hazard * (1 - own.value)))
    return [own.value, se, *-np.expm1(-hazard * factors)]


def _ratio(log: Estimate, curves: Curves, level: float) -> list[float]:
    se, half = _half_width(log, curves, level)
    with np.errstate(over="ignore"):
        value, lower, upper = np.exp(log.value + np.array([0, -half, half]))
    return [value, value * se, lower, upper]


def _at(curves: Curves, names: list[Any], time: float, level: float, enough: Mask) -> Iterator[Any]:
    risks = [curves.risk(k, time) for k in range(len(names))]

    def row(quantity: str, k: int, numbers: list[float]) -> list[Any]:
        has_limits = enough[k] and (enough[0] or quantity == "risk")
        return [
            quantity,
            names[k],
            time,
            numbers[0],
            *(x if has_limits else np.nan for x in numbers[1:]),
        ]

    def less(k: int, value: float, one: float = 1.0, other: float = 1.0) -> Estimate:
        return Estimate(
            value, lambda *x: risks[k].influence(*x) / one - risks[0].influence(*x) / other
        )

    first = risks[0].value
    for k, own in enumerate(risks):
        yield row("risk", k, _risk(own, curves, level))
        if k:
            se, half = _half_width(gap := less(k, own.value - first), curves, level)
            yield row("difference", k, [gap.value, se, gap.value - half, gap.value + half])
            numbers = [np.nan] * len(_NUMBERS)
            if min(own.value, first) > 0:
                numbers = _ratio(
                    less(k, np.log(own.value / first), own.value, first), curves, level
                )
            yield row("ratio", k, numbers)


def _with_e_values(table: pd.DataFrame) -> pd.DataFrame:
    """How strongly an unmeasured confounder must go with both arm and onset to explain a ratio."""
    ratios = table[table["quantity"] == "ratio"]
    nearest = np.maximum(np.maximum(ratios["lower"], 1 / ratios["upper"]), 1)
    sizes = {"e_value": np.maximum(ratios["estimate"], 1 / ratios["estimate"])}
    sizes["e_value_of_limit"] = nearest
    return table.assign(**{name: x + np.sqrt(x * (x - 1)) for name, x in sizes.items()})


def _balance(sample: Sample, arms: pd.Categorical, before: Floats, after: Floats) -> pd.DataFrame:
    """Both differences are in the SD that the two arms have before weighting."""
    x, parts = sample.covariates, {}
    members = [arms.codes == k for k in range(len(arms.categories))]
    for name, own in zip(arms.categories[1:], members[1:], strict=True):
        sd = np.sqrt((x[own].var(axis=0, ddof=1) + x[members[0]].var(axis=0, ddof=1)) / 2)
        gaps = {}
        for key, each in {"before": before, "after": after}.items():
            one, other = (each * rows @ x / each[rows].sum() for rows in (own, members[0]))
            gaps[key] = (one - other) / sd.clip(min=TINY)
        parts[name] = pd.DataFrame({"arm": name} | gaps, pd.Index(sample.terms, name="term"))
    return pd.concat(parts.values())


def _in_words(
    records: Records, treatment: str, target: str, balance: pd.DataFrame, gaps: bool
) -> tuple[str, list[str]]:
    count, charts = records.labels.count, len(records.labeled)
    whom = {"everyone": "everyone", "treated": "the treated", "overlap": "the overlap"}[target]
    title = f"The effect of {records.labels(treatment)} for {whom}: {count(len(records.frame))} "
    notes = ["Risks ignore death." if records.death is None else "Risks are of onset before death."]
    if before := np.sum(~records.outcome.counted & ~records.outcome.right):
        notes.append(f"{count(before, charts)} charts show earlier disease, and are not at risk.")
    if len(uneven := balance.index[balance["after"].abs() > _BALANCED].unique()):
        notes.append(f"After weighting, {listing(uneven)} still differs by over {_BALANCED} SD.")
        warn(
            f"{notes[-1]} Give it a curve or an interaction, or use target='overlap'.", DataWarning
        )
    notes += ["Onsets between a last visit and a death are from an illness-death model."] * gaps
    return f"{title}patients, {count(charts)} charts", notes
