"""Risks with death beside the same without, all timed in this one run."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import bayes_dcssl as dc
from benchmarks._common import hardware, markdown, options, publish
from benchmarks.speed import seconds

PERIODS: dict[str, dict[str, Any]] = {
    "10 years from the first visit": {"within": 10, "event_free_at": "first_visit"},
    "from 60 to 70": {"times": 70, "event_free_at": 60},
    "from birth to 80": {"times": 80},
}


def call(name: str, fit: Any, frame: Any, death: bool, **period: Any) -> Callable[[], Any]:
    if name == "evaluate":
        return partial(dc.evaluate, cohort_of(frame, death), fit, **period)
    return partial(getattr(fit, name), frame, ignore_death=not death, **period)


def cohort_of(frame: Any, death: bool) -> dc.Cohort:
    onset, code = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    window = "first_visit", "last_visit"
    return dc.Cohort(frame, onset, code, window, death="death_age" if death else None)


def main() -> None:
    args, rows = options(__doc__), []
    warnings.simplefilter("ignore", dc.DataWarning)  # a whole cohort has extrapolated patients
    n = 3_000 if args.quick else 115_236
    # The larger cohort only adds unlabeled patients, so that both have the fit's charts.
    large = dc.simulate("ehr", n_unlabeled=10 * n - 1_613, mortality=1, seed=0).frame
    large = large.sort_values("onset_age", key=lambda ages: ages.isna(), kind="stable")
    cohort = cohort_of(frame := large.head(n), death=True)
    fits = {
        "step fit": (dc.fit_ssl(cohort, "age + sex + race"), 5),
        "posterior": (dc.fit_bayes(cohort, "age + sex + race", seed=0), 1),
    }
    for kind, (fit, repeats) in fits.items():
        fit.predict_risk(frame.head(2), 70)
        for name in ("predict_risk", "average_risk", "evaluate"):
            row, times = {"call": f"`{name}`, {kind}"}, []
            for label, period in PERIODS.items():
                net, own = (
                    seconds(call(name, fit, frame, x, **period), repeats) for x in (False, True)
                )
                row[label] = f"{own:.3g} s ({own / net:.1f} ×)"
                times.append(own)
            label, period = next(iter(PERIODS.items()))
            more = seconds(call(name, fit, large, True, **period), 1 + repeats // 2)
            rows.append(row | {f"ten times the patients, {label}": f"{more / times[0]:.1f} ×"})
    publish(
        "prediction-speed", markdown(rows), f"{n:,} patients. {hardware('numpy')}", quick=args.quick
    )


if __name__ == "__main__":
    main()
