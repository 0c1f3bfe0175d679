"""A design matrix, learned from some rows and applied to others, and whether it is identified."""

import copy
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from scipy import special

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import MOST_CHOICES, DataError, DataWarning, doubt, listing, warn
from bayes_dcssl._support._saving import saved
from bayes_dcssl.data._covariates import (
    Covariate,
    categories,
    filled,
    is_blank,
    lacks,
    places_among,
)
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._outcome import Outcome, same
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import find, locate, numbers, refuse
from bayes_dcssl.design._parse import ParsedTerms, parse
from bayes_dcssl.design._terms import (
    INTERCEPT,
    Categories,
    Evaluator,
    MatrixBuilder,
    Term,
    indicator_name,
    lay_out,
)

# A few hundred charts never span a cohort's range. A value is an extrapolation only if it is
# beyond theirs by this share of it, which for a normal covariate is five or six SDs from the mean.
_LEEWAY = 0.5

# A column comes from the review if the odds of a blank are this many times as high without one,
# and chance would hardly ever give so few blanks among the charts.
_MANY_TIMES, _HARDLY_EVER = 3.0, 1e-4

# Ties with this share of those at risk shrink β by about 2%, which is where it starts to show.
_HEAVY_TIES = 0.04
# Whole-number times up to this are probably ages in years, and larger ones days.
_OLDEST = 120
# With fewer onsets, sampling error dwarfs any bias from ties.
_LEAST_TIED_ONSETS = 20
# A column that varies by less than this share of its mean varies by rounding alone.
_CONSTANT = 1e-13
# An eigenvalue of the correlations below which an inverse would keep only six digits.
_COLLINEAR = 1e-10
# A term takes part in a collinearity if its loading is above this, well clear of rounding.
_INVOLVED = 1e-4


# --- From a formula and a table to a design matrix, the same way for training rows and new ones.


@saved(
    "formula",
    "intercept",
    "terms",
    "levels",
    "factor_levels",
    "transform_state",
    "numeric",
    "ranges",
    "logical_sums",
    "fills",
    "indicators",
    "medians",
)
@dataclass(frozen=True)
class Design:
    """The encoder of one list of terms, as plain data that can be saved.

    Attributes
    ----------
    formula : str
        Without group terms.
    intercept : bool
        Whether the intercept is a column. Otherwise the baseline stands in for it.
    terms : list of str
        The names of the columns.
    levels : dict
        The categories of each categorical column of the table.
    factor_levels, transform_state : dict
        The categories of each factor, and the knots, centres and scales of each call.
    numeric : list of str
        The columns among `levels` that are numbers wherever they are not given to ``C()``.
    ranges, medians : dict
        The least and greatest labeled value of each column of numbers, and one in the middle.
    logical_sums : bool
        Whether the sum of two conditions is their logical or, as in fits saved in format 1.
    fills : dict
        For each column that may be blank, the value that then stands in.
    indicators : list of list of str
        The last terms. Each is 1 for a patient who lacks any of its columns.
    """

    formula: str
    intercept: bool
    terms: list[str]
    levels: dict[str, list[Any]]
    factor_levels: dict[str, list[Any]] = field(default_factory=dict)
    transform_state: dict[str, Any] = field(default_factory=dict)
    numeric: list[str] = field(default_factory=list)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    logical_sums: bool = False
    fills: dict[str, Any] = field(default_factory=dict)
    indicators: list[list[str]] = field(default_factory=list)
    medians: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        parse(self.formula)  # a file may hold any text, and this refuses all but arithmetic

    @classmethod
    def learn(
        cls,
        formula: str,
        columns: Mapping[str, Covariate],
        index: pd.Index,
        *,
        intercept: bool,
        numeric: Collection[str],
        labeled: Ints,
        table: pd.DataFrame,
    ) -> "Design":
        """The design of `formula` on clean `columns`.

        The `numeric` columns are numbers, which some part of the whole formula gives to ``C()``.
        The columns are some rows of the `table`, whose other rows may have other categories.
        """
        terms = parse(formula)
        only_numbers = set(numeric) - terms.in_c
        columns = {
            name: np.asarray(columns[name], float) if name in only_numbers else columns[name]
            for name in terms.columns
        }
        levels, ranges, medians = {}, {}, {}
        for name, column in columns.items():
            if isinstance(column, pd.Categorical):
                levels[name] = list(column.categories)
            else:
                values = column if len(labeled) == len(column) else column[labeled]
                ranges[name] = [float(values.min()), float(values.max())]
                medians[name] = _round_median(values)
        both = [name for name in levels if name in numeric and name in terms.outside_c]
        blank = cls(formula, intercept, [], levels, numeric=both, ranges=ranges, medians=medians)
        made, evaluator = blank._factors(columns, index, learning=True)
        for name, value in evaluator.absent:
            known = list(categories(find(table, name)).categories) if name in columns else []
            if value not in known:
                doubt(
                    f"The formula compares column {name!r} with {value!r}, which no row has. Use "
                    f"one of its categories, {listing(known, MOST_CHOICES)}, or leave that out."
                )
        for caution in blank._terms().cautions:
            if all(map(made.is_quantity, caution.if_quantities)):
                doubt(caution.message)
        design = replace(blank, factor_levels=made.levels)
        with design._failing():
            return replace(design, terms=design._without_rows().matrix(intercept=intercept)[1])

    def blanks(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """By column, the rows that `encode` would refuse for having no value."""
        return {name: self._unusable(name, x) for name, x in self._read(frame).items()}

    def encode(self, frame: pd.DataFrame) -> tuple[Floats, dict[str, Mask]]:
        """The matrix for new rows, and by column or spline, the rows that are beyond the data."""
        columns = self._read(frame)
        for name, column in columns.items():
            remedy = "Fill it in or remove these rows."
            if 2 * self._unusable(name, column).sum() > max(len(frame), MOST_CHOICES):
                remedy = "Each patient needs a value. For chart_covariates=, average the Cohort."
            if self.fills and name not in self.fills:
                remedy += " No labeled patient lacked it, so the fit has no term for that."
            unusable = self._unusable(name, column)
            refuse(find(frame, name), unusable, "is missing or infinite", remedy)
        columns, gaps = self._filled(columns)
        matrix, beyond = self.of_columns(columns, gaps, frame.index)
        for name, (least, greatest) in self.ranges.items():
            leeway = _LEEWAY * (greatest - least)
            beyond[name] = (columns[name] < least - leeway) | (columns[name] > greatest + leeway)
        return matrix, beyond

    def of_columns(
        self, columns: Mapping[str, Covariate], gaps: Mapping[str, Mask], index: pd.Index
    ) -> tuple[Floats, dict[str, Mask]]:
        """As `encode`, from clean columns in which `gaps` have been filled."""
        own = {k: np.asarray(x, float) if k in self.ranges else x for k, x in columns.items()}
        matrix, terms, beyond = self._evaluate(own, index)
        if terms != self.terms[: len(self.terms) - len(self.indicators)]:
            raise DataError(
                f"The formula {self.formula!r} gives the terms {terms}, but the fit has "
                f"{self.terms}. An earlier release misread it, so fit it again."
            )
        return self._with_indicators(matrix, gaps), beyond

    def _with_indicators(self, matrix: Floats, gaps: Mapping[str, Mask]) -> Floats:
        flags = [np.any([gaps[name] for name in names], axis=0) for names in self.indicators]
        return np.column_stack([matrix, *flags]) if flags else matrix

    def _filled(
        self, columns: dict[str, Covariate]
    ) -> tuple[dict[str, Covariate], dict[str, Mask]]:
        """The columns with their fills for blanks, and where those are."""
        gaps = {name: lacks(columns[name]) for name in self.fills if name in columns}
        return columns | {name: filled(columns[name], self.fills[name]) for name in gaps}, gaps

    def _read(self, frame: pd.DataFrame) -> dict[str, Covariate]:
        columns: dict[str, Covariate] = {}
        for name in parse(self.formula).columns:
            column = find(frame, name)
            if name not in self.levels:
                columns[name] = numbers(column)
                continue
            places = places_among(column, self.levels[name])
            refuse(
                column,
                places == -2,
                "has a category that the fit has not seen",
                f"It knows {listing(self.levels[name], MOST_CHOICES)}.",
            )
            columns[name] = pd.Categorical.from_codes(places, self.levels[name], ordered=True)
        return columns

    def _unusable(self, name: str, column: Covariate) -> Mask:
        return is_blank(column) & ~lacks(column) if name in self.fills else is_blank(column)

    def layout(self, labels: Labels | None = None) -> list[Term]:
        """The terms of the formula, with their design columns."""
        return lay_out(self._terms(), self._without_rows(), self.indicators, labels or Labels())

    def words(self, labels: Labels) -> dict[str, str]:
        """The words for each term and each design column."""
        terms = {term.label: term.name for term in self.layout(labels)}
        return terms | dict(zip(self.terms, self.labels(labels), strict=True))

    def labels(self, labels: Labels | None = None) -> list[str]:
        """Words for each design column."""
        rows = [row for term in self.layout(labels) for row in term.rows]
        return [INTERCEPT] * (len(self.terms) - len(rows)) + rows

    @cached_property
    def smooths(self) -> dict[str, list[int]]:
        """By term, the columns whose coefficients are penalised."""
        terms = self.layout() if self._terms().smooths else []
        return {term.label: term.penalised for term in terms if term.penalised}

    @property
    def unpenalised(self) -> Mask:
        """The columns that the data alone must determine."""
        penalised = [place for places in self.smooths.values() for place in places]
        return ~np.isin(np.arange(len(self.terms)), penalised)

    def columns_of(self, names: Collection[str]) -> Mask:
        """The columns of the terms that use any of these covariates."""
        own = [k for term in self.layout() if {*names} & {*term.columns} for k in term.places]
        return np.isin(np.arange(len(self.terms)), own)

    @property
    def has_interactions(self) -> bool:
        return any(len(term.factors) > 1 for term in self._terms().formula)

    def memberships(self, frame: pd.DataFrame) -> Floats:
        """The matrix with each quantity taken as 1, so that ``age:sex`` marks each sex's rows."""
        columns, gaps = self._filled(self._read(frame))
        made = self._factors(columns, frame.index)[0]
        made.drop_quantities()
        return self._with_indicators(made.matrix(intercept=self.intercept)[0], gaps)

    def along(self, name: str, values: Any) -> Floats:
        """The matrix of a design that uses only the column `name`, at some of its values."""
        if name in self.levels:
            values = pd.Categorical(values, self.levels[name], ordered=True)
        return self._evaluate({name: values}, pd.RangeIndex(len(values)))[0]

    def _terms(self) -> ParsedTerms:
        return parse(self.formula if self.intercept else f"{self.formula} + 1")

    def _without_rows(self) -> MatrixBuilder:
        columns: dict[str, Covariate] = {name: np.empty(0) for name in self._terms().columns}
        columns |= {k: pd.Categorical([], x, ordered=True) for k, x in self.levels.items()}
        return self._factors(columns, pd.RangeIndex(0))[0]

    def _evaluate(
        self, columns: Mapping[str, Covariate], index: pd.Index
    ) -> tuple[Floats, list[str], dict[str, Mask]]:
        made, evaluator = self._factors(columns, index)
        with self._failing():
            return *made.matrix(intercept=self.intercept), evaluator.beyond

    def _factors(
        self, columns: Mapping[str, Covariate], index: pd.Index, *, learning: bool = False
    ) -> tuple[MatrixBuilder, Evaluator]:
        """The value of each factor. `learning` fills in `transform_state`."""
        terms = self._terms()
        state = self.transform_state if learning else copy.deepcopy(self.transform_state)
        made = MatrixBuilder(terms, index)
        evaluate = Evaluator(
            columns,
            index,
            state,
            numeric=self.numeric,
            learning=learning,
            logical_sums=self.logical_sums,
        )
        with self._failing():
            for key, factor in terms.factors.items():
                centred = factor.stateful and not self.intercept and terms.has_margin(key)
                value = evaluate(factor.tree, centred=centred)
                if isinstance(value, Categories):
                    levels = self.factor_levels.get(terms.labels[key]) or None
                    made.add_categories(key, value, levels)
                else:
                    made.add_numbers(key, value)
        return made, evaluate

    @contextmanager
    def _failing(self) -> Iterator[None]:
        """Blame the formula for whatever goes wrong in working it out."""
        try:
            with np.errstate(all="ignore"):
                yield
        except DataError:
            raise
        except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise DataError(f"The formula {self.formula!r} fails on these rows: {error}") from None


def _round_median(values: Floats) -> float:
    """The median, to the second digit of the interquartile range."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], method="lower")
    if high > low:
        digits = 1 - int(np.floor(np.log10(high - low)))
        middle = round(middle, digits)
    return float(middle)


# --- ``missing="indicator"``: a blank takes a typical value, and a term of its own says so.


def is_from_charts(blank: Mask, records: Records) -> bool:
    """Whether reviewing a chart is what fills a column in."""
    labeled = records.labeled
    n_unlabeled = len(blank) - len(labeled)
    if not n_unlabeled or not blank.any():
        return False
    weights = np.ones(len(labeled)) if records.weights is None else records.weights
    in_charts = np.average(blank[labeled], weights=weights)
    elsewhere = (blank.sum() - blank[labeled].sum()) / n_unlabeled
    size = int(weights.sum() ** 2 / (weights @ weights))
    rarer = _MANY_TIMES * in_charts * (1 - elsewhere) < elsewhere * (1 - in_charts)
    return bool(rarer and special.bdtr(in_charts * size, size, blank.mean()) < _HARDLY_EVER)


def filled_alike(name: str, column: Covariate, labeled: Ints | Mask, blank: Mask) -> Covariate:
    """The column with some blanks filled like its values, to move no knot, centre or category."""
    if lacks(column)[labeled].all():
        raise DataError(f"Column {name!r} is blank for every labeled patient. Leave it out.")
    out = column.copy()
    if isinstance(column, pd.Categorical):
        out[blank] = column.categories[np.bincount(column.codes[labeled] + 1)[1:].argmax()]
    elif len(known := np.sort(column[np.isfinite(column)])):
        ranks = (np.arange(blank.sum()) + 0.5) * len(known) / blank.sum()
        out[blank] = known[ranks.astype(int)]
    return out


def typical_values(design: Design, columns: Mapping[str, Covariate]) -> dict[str, Any]:
    """A median that occurs, or the reference level, with which the indicator then compares.

    In an interaction, that choice would change the model. The commonest level is then taken.
    """
    out: dict[str, Any] = {}
    for name, column in columns.items():
        if isinstance(column, pd.Categorical):
            own = [term for term in design.layout() if name in term.columns]
            references = [x for term in own for x, place in term.levels.items() if place is None]
            if any(set(term.columns) != {name} for term in own):
                references = [column.categories.tolist()[np.bincount(column.codes).argmax()]]
            out[name] = next(x for x in references + design.levels[name] if x in column.categories)
        else:
            out[name] = float(np.quantile(column, 0.5, method="lower"))
    return out


def with_indicators(
    design: Design,
    gaps: Mapping[str, Mask],
    fills: Mapping[str, Any],
    labeled: Ints,
    *,
    own_terms: bool,
) -> Design:
    """The design with its `fills`, and if it is to have `own_terms` for gaps, their indicators.

    Columns that the labeled lack together share an indicator. A group term needs none.
    """
    together: dict[bytes, list[str]] = {}
    for name, blank in gaps.items():
        if blank[labeled].any():
            together.setdefault(blank[labeled].tobytes(), []).append(name)
    indicators = list(together.values())
    design = replace(design, fills={name: fills[name] for names in indicators for name in names})
    design = replace(design, medians={k: fills.get(k, x) for k, x in design.medians.items()})
    if not own_terms:
        return design
    terms = design.terms + [indicator_name(names) for names in indicators]
    if len(set(terms)) < len(terms):
        raise DataError(f"A column has the name of an indicator, among {terms}. Rename it.")
    return replace(design, terms=terms, indicators=indicators)


def with_typical_values(
    design: Design, columns: Mapping[str, Covariate], gaps: Mapping[str, Mask]
) -> dict[str, Covariate]:
    """The columns, with each fill replaced by the one typical value."""
    out = dict(columns)
    others = {name: columns[name] for name in gaps if name not in design.fills}
    for name, value in (typical_values(design, others) | design.fills).items():
        out[name] = columns[name].copy()
        out[name][gaps[name]] = value
    return out


def auxiliary_with_gaps(columns: Mapping[str, Covariate], records: Records) -> dict[str, Covariate]:
    out = dict(columns)
    for name, column in columns.items():
        blank = lacks(column)
        if is_from_charts(blank, records):
            warn(
                f"The auxiliary column {name!r} is known mostly from the charts, and is left out. "
                "An auxiliary column must be recorded in the same way for everyone.",
                DataWarning,
            )
            del out[name]
        elif blank.any() and not blank.all():
            if isinstance(column, pd.Categorical):
                out[name] = filled(column, column.categories[0])
            else:
                out[name] = filled(column, np.nanmedian(column))
            out[indicator_name([name])] = blank * 1.0
    return out


def warn_of_unlabeled_gaps(gaps: Mapping[str, Mask], labeled: Ints, index: pd.Index) -> None:
    for name, blank in gaps.items():
        if blank.any() and not blank[labeled].any():
            warn(
                f"Column {name!r} is blank in {locate(index, blank)}, but for no labeled patient. "
                "These rows are kept with a typical value. The fit has no term for lacking it, and "
                "so cannot predict for such patients.",
                DataWarning,
            )


# --- Whether the labeled rows can support the model at all.


def is_informative(outcome: Outcome) -> bool:
    """Whether some onset is no later than a time at which somebody is still at risk."""
    latest = outcome.lower.max(initial=-np.inf, where=outcome.counted)
    return bool(outcome.upper.min(initial=np.inf) <= latest)


def check_events(outcome: Outcome) -> None:
    if not len(outcome):
        raise DataError("No labeled row is left. Fill in the missing values, or drop that column.")
    if outcome.right.all() and not outcome.counted.all():
        raise DataError(
            "There are no events: no labeled patient has an onset after their entry. Check that "
            "entry= is on the outcome's own scale, such as age."
        )
    if outcome.right.all():
        raise DataError(
            f"There are no events: all {len(outcome):,} labeled patients are right-censored. "
            "Check the status column and codes=, or review more charts."
        )
    if not is_informative(outcome):
        raise DataError(
            "No labeled patient is known to be event-free after another's onset (all may be "
            "left-censored), so nothing can be estimated. Check the status column and codes=."
        )


def warn_of_ties(outcome: Outcome) -> None:
    """Warn if the typical onset is tied with over 4% of those at risk, or if times look like years.

    Breslow's treatment of ties shrinks β by about half of that share.
    """
    times, counts = np.unique(outcome.upper[outcome.exact], return_counts=True)
    if counts.sum() < _LEAST_TIED_ONSETS or counts.sum() < 2 * len(times):
        return
    share = counts @ ((counts - 1) / outcome.at_risk(times)) / counts.sum()
    if share > _HEAVY_TIES or (times[-1] <= _OLDEST and same(times, times.round(), 1.0).all()):
        warn(
            f"Heavy ties: {counts.sum():,} exact onsets fall on {len(times):,} distinct times, "
            "so this is Breslow's estimate, as in R, which ties draw toward zero. If times "
            "were rounded, as to whole years, give the bounds: outcome=Interval(lower, upper).",
            DataWarning,
        )


def check_categories(column: pd.Series, labeled: Ints) -> None:
    values = column.array
    if len(values.categories) == 1:
        raise DataError(
            f"Column {column.name!r} is constant: it is {values.categories[0]!r} in every row "
            "used. Remove it from the formula."
        )
    seen = np.bincount(values.codes[labeled], minlength=len(values.categories)) > 0
    refuse(
        column,
        ~seen[values.codes],
        "has a category that no labeled patient has",
        "Its effect cannot be estimated. Merge it with another, remove these rows, or review "
        "some of their charts.",
    )


def check_columns(covariates: Floats, terms: list[str], outcome: Outcome) -> None:
    """Refuse design columns that are constant or collinear, within the strata if there are any."""
    if not terms:
        return
    if len(terms) >= len(covariates):
        raise DataError(
            f"The formula has {len(terms)} design columns for {len(covariates)} labeled rows. "
            "Use fewer terms or merge categories."
        )
    where = "the labeled rows"
    if outcome.entry is not None:
        where += " after entry" if np.isfinite(outcome.entry).all() else " while at risk"
        covariates, outcome = covariates[outcome.counted], outcome[outcome.counted]
    mean = covariates.mean(axis=0)
    centred = covariates - mean
    least = _CONSTANT * np.abs(mean) * np.sqrt(len(covariates))
    if outcome.stratum is not None:
        where += " of each stratum"
        least += _COLLINEAR * np.linalg.norm(centred, axis=0)
        for column in centred.T:
            means = np.bincount(outcome.stratum, column) / np.bincount(outcome.stratum)
            column -= means[outcome.stratum]
    gram = centred.T @ centred
    size = np.sqrt(np.diag(gram))
    names = np.array(terms, dtype=object)
    if (constant := size <= least).any():
        raise DataError(
            f"The term {listing(names[constant])} is constant over {where}, so its "
            "effect cannot be estimated. Remove it from the formula."
        )
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    if values[0] < _COLLINEAR:
        involved = names[np.abs(vectors[:, 0]) > _INVOLVED]
        raise DataError(
            f"The terms {listing(involved, MOST_CHOICES)} are collinear over "
            f"{where}: one is a combination of the others. Remove one from the formula. If they "
            "are powers of a large number, such as a year, use poly() or center()."
        )
