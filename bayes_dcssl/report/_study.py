"""Replicated simulations."""

import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    check_count,
    check_level,
    listing,
    warn,
)
from bayes_dcssl._support._progress import working
from bayes_dcssl.report._compare import named_fits
from bayes_dcssl.results._fit import Fit

# Replications are sent to workers in batches, which hide the cost of sending. There should still
# be enough batches to balance the load and to move a progress bar.
_MOST_IN_BATCH, _LEAST_BATCHES = 20, 50
_COLUMNS = ["replication", "method", "term", "estimate", "se", "lower", "upper", "truth"]
# Warning filters and BLAS limits belong to the whole process, so its threads take turns with them.
_TURN = threading.RLock()

Truth: TypeAlias = Mapping[str, float] | pd.Series | None


class Study(Displayed):
    """The result of `run_study`.

    Attributes
    ----------
    estimates : pandas.DataFrame
        One row for each replication, method and term.
    failures : pandas.DataFrame
        The ``reason`` for each replication that raised an error or a `ConvergenceWarning`. These
        are left out of `estimates` for every method, so that comparisons stay paired.
    warnings : pandas.DataFrame
        Other warnings, by replication. These replications are kept.
    """

    def __init__(self, estimates: pd.DataFrame, problems: pd.DataFrame, replications: int) -> None:
        self.estimates, self.replications = estimates, replications
        failed = problems.pop("failed").astype(bool)
        self.failures, self.warnings = problems[failed], problems[~failed]

    def summary(self) -> pd.DataFrame:
        """By method and term, each figure followed by its Monte Carlo standard error, ``_mcse``.

        ``bias``; ``se``, the estimates' standard deviation; ``ese``, the mean of their standard
        errors; ``cp``, the coverage in percent; ``width``, the intervals' mean; ``re``, the first
        method's ESE over this one's; ``sd_ratio``, the same for SE; and the number ``failed``.
        """
        rows = {}
        first: dict[str, tuple[pd.Series, pd.Series]] = {}
        for (method, term), each in self.estimates.groupby(["method", "term"], sort=False):
            each = each.set_index("replication")
            error = each["estimate"] - each["truth"]
            squares = (error - error.mean()) ** 2 * len(each) / max(len(each) - 1, 1)
            base_se, base_squares = first.setdefault(term, (each["se"], squares))
            covered = (each["lower"] <= each["truth"]) & (each["truth"] <= each["upper"])
            figures = {
                "bias": _mean(error),
                "se": _root(*_mean(squares)),
                "ese": _mean(each["se"]),
                "cp": _mean(100.0 * covered),
                "width": _mean(each["upper"] - each["lower"]),
                "re": _ratio(base_se, each["se"]),
                "sd_ratio": _root(*_ratio(base_squares, squares)),
            }
            row = {}
            for name, (value, mcse) in figures.items():
                row[name], row[f"{name}_mcse"] = value, mcse
            rows[method, term] = row | {"failed": len(self.failures)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "term"])

    def _page(self) -> Page:
        title = f"Study of {self.replications:,} replications, {len(self.failures):,} failed"
        return Page(title, self.summary()[["bias", "se", "ese", "cp", "re", "sd_ratio"]])


def run_study(
    design: Callable[..., Any],
    estimator: Callable[[Any], Any],
    replications: int,
    *,
    truth: Truth = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    level: float = 0.95,
) -> Study:
    """Draw many cohorts, fit each, and measure the estimators.

    Parameters
    ----------
    design : callable
        ``design(seed=...)`` returns a cohort, as ``functools.partial(simulate, "paper")`` does.
    estimator : callable
        Takes a cohort, and returns a fit, a list of fits, or a dict of them by name.
    replications : int
    truth : mapping, optional
        The true coefficients by term, if the cohorts have no ``truth`` attribute.
    seed : int, optional
        Each replication's seed depends only on this and on its number, never on the workers.
    n_jobs : int, optional
        As in joblib. Under ``joblib.parallel_config(backend="dask")`` the work goes to a cluster.
    level : float
        That of the intervals.

    Returns
    -------
    Study
    """
    import joblib

    check_count("replications", replications, 2)
    check_level(level)
    children = np.random.SeedSequence(seed).spawn(replications)
    seeds = list(enumerate(int(child.generate_state(1, np.uint64)[0]) for child in children))
    size = int(np.clip(replications // _LEAST_BATCHES, 1, _MOST_IN_BATCH))
    batches = [seeds[start : start + size] for start in range(0, replications, size)]
    tasks = (joblib.delayed(_run_batch)(design, estimator, truth, level, x) for x in batches)
    as_they_come = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(n_jobs, return_as="generator" if as_they_come else "list")
    rows, problems = [], []
    with working("Replicating", len(batches)) as advance:
        for done, trouble in parallel(tasks):
            rows += done
            problems += trouble
            advance()
    table = pd.DataFrame(problems, columns=["replication", "seed", "reason", "failed"])
    study = Study(pd.DataFrame(rows, columns=_COLUMNS), table, replications)
    if len(study.failures):
        message = (
            f"{len(study.failures):,} of {replications:,} replications failed; see .failures. "
            f"{listing(study.failures['reason'].unique(), 1)}"
        )
        if len(study.failures) == replications:
            raise DataError(message)
        warn(message, ConvergenceWarning)
    return study


def _run_batch(
    design: Callable[..., Any],
    estimator: Callable[[Any], Any],
    truth: Truth,
    level: float,
    batch: list[tuple[int, int]],
) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]]:
    from threadpoolctl import threadpool_limits

    rows, problems = [], []
    # One BLAS thread, so that sums are taken in the same order with any number of workers.
    with _TURN, threadpool_limits(1, "blas"):
        for replication, seed in batch:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                warnings.simplefilter("error", ConvergenceWarning)
                try:
                    cohort = design(seed=seed)
                    rows += [(replication, *row) for row in _rows(cohort, estimator, truth, level)]
                except Exception as error:
                    problems.append((replication, seed, f"{type(error).__name__}: {error}", True))
            problems += [(replication, seed, str(each.message), False) for each in caught]
    return rows, problems


def _rows(cohort: Any, estimator: Any, truth: Truth, level: float) -> list[tuple[Any, ...]]:
    truth = getattr(cohort, "truth", None) if truth is None else truth
    if truth is None:
        raise DataError("The design's cohorts have no truth. Pass truth={term: value}.")
    truth = dict(truth)
    result = estimator(cohort)
    result = [result] if isinstance(result, Fit) else result
    fits = named_fits([], result) if isinstance(result, Mapping) else named_fits(result, {})
    rows = []
    for method, fit in fits.items():
        table = fit.summary(level)
        values = zip(*(table[column].to_numpy() for column in _COLUMNS[3:7]), strict=True)
        known = [(t, x) for t, x in zip(table.index, values, strict=True) if t in truth]
        if not known or not np.isfinite([x for _, x in known]).all():
            raise DataError(f"{method} gave no finite estimate of {listing(truth)}.")
        rows += [(method, term, *x, truth[term]) for term, x in known]
    return rows


def _mean(values: pd.Series) -> tuple[float, float]:
    return values.mean(), values.sem()


def _root(value: float, mcse: float) -> tuple[float, float]:
    return np.sqrt(value), mcse / (2 * np.sqrt(value)) if value > 0 else 0.0


def _ratio(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """The ratio of two paired means, with its delta-method error."""
    if not bottom.mean() > 0:
        return np.nan, np.nan
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom).sem() / bottom.mean()
