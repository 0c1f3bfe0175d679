"""How often fit.check() flags correct models, and wrong ones."""

from itertools import product

import numpy as np
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._common import markdown, options, publish

N_LABELED = 1000
PAPER, STRONG = (0.5, -0.3), (1.5, -0.9)
# The true r, the fitted r, the share of left-censored onsets recorded as exact, and β.
SCENARIOS = [
    ("correct, r = 0", (0, 0, 0, PAPER)),
    ("correct, r = 1", (1, 1, 0, STRONG)),
    ("70% of left-censored onsets recorded as exact at the first visit", (0, 0, 0.7, PAPER)),
    ("r is 0, fitted as 5", (0, 5, 0, PAPER)),
    ("r is 5, fitted as 0", (5, 0, 0, STRONG)),
    ("r is 5, fitted as 0", (5, 0, 0, PAPER)),
]
# How many times a code raises the chance of review, and the share that is recorded as exact.
WEIGHTED = {
    'correct, on "ehr" with five times the chance of review for a code': (5, 0),
    "the same, with a third of the chance": (1 / 3, 0),
    "five times the chance, and 70% of left-censored onsets recorded as exact": (5, 0.7),
}
# The share of exact onsets that is changed, and the step that they are rounded to.
DATES = {
    "right": (0, 1),
    "right to a tenth of a year": (1, 0.1),
    "30% are the last visit": (0.3, None),
    "30% are rounded to 5 years": (0.3, 5),
    "all are rounded to 5 years": (1, 5),
}
OF_DATES = "piling at the last visit", "heaping of onsets"


def is_flagged(true_r: float, fitted_r: float, misrecorded: float, beta: tuple, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    frame = dc.simulate("paper", N_LABELED, 0, true_r, seed=rng, beta=beta).frame
    frame.loc[(frame["status"] == "left") & (rng.random(len(frame)) < misrecorded), "status"] = (
        "exact"
    )
    cohort = dc.Cohort(frame, ("time", "status"), window=("first_visit", "last_visit"))
    fit = dc.fit_bayes(cohort, "z1 + z2", fitted_r, seed=seed, chains=2, cores=1, draws=500)
    return not fit.check(seed=seed).passed


def is_flagged_if_records_end_early(seed: int) -> bool:
    """The model is right, but a record ends about a year after an onset."""
    rng = np.random.default_rng(seed)
    frame = dc.simulate("ehr", 2 * N_LABELED, 0, seed=rng).frame
    soon = frame["onset_age"] + rng.exponential(size=len(frame))
    frame["last_visit"] = np.minimum(frame["last_visit"], soon)
    cohort = dc.Cohort(frame, ("onset_age", "onset_status"), window=("first_visit", "last_visit"))
    fit = dc.fit_bayes(cohort, "age + sex + race", seed=seed, chains=2, cores=1, draws=500)
    return not fit.check(seed=seed).passed


def is_flagged_with_weights(favour: float, misrecorded: float, seed: int) -> bool:
    """A patient with a code has `favour` times another's chance of review."""
    rng = np.random.default_rng(seed)
    frame = dc.simulate("ehr", 10 * N_LABELED, 0, seed=rng).frame
    chance = np.where(frame["icd_status"] == "right", 1.0, favour)
    frame["chance"] = chance * N_LABELED / chance.sum()
    wrong = (frame["onset_status"] == "left") & (rng.random(len(frame)) < misrecorded)
    frame.loc[wrong, "onset_status"] = "exact"
    cohort = dc.Cohort(
        frame[rng.random(len(frame)) < frame["chance"]],
        ("onset_age", "onset_status"),
        window=("first_visit", "last_visit"),
        label_probability="chance",
    )
    fit = dc.fit_bayes(cohort, "age + sex + race", seed=seed, chains=2, cores=1, draws=500)
    return not fit.check(seed=seed).passed


def flags_of_dates(fault: str, charts: int, seed: int) -> list[bool]:
    """Whether any check is flagged, that of the last visit, and that of heaping."""
    rng = np.random.default_rng(seed)
    frame = dc.simulate("ehr", charts, 0, seed=rng).frame
    onset, first, last = frame["onset_age"], frame["first_visit"], frame["last_visit"]
    share, step = DATES[fault]
    wrong = (frame["onset_status"] == "exact") & (rng.random(charts) < share)
    dated = last if step is None else (step * (onset / step).round()).clip(first + 0.01, last)
    frame["onset_age"] = onset.mask(wrong, dated)
    cohort = dc.Cohort(frame, ("onset_age", "onset_status"), window=("first_visit", "last_visit"))
    fit = dc.fit_bayes(cohort, "age + sex + race", seed=seed, chains=2, cores=1, draws=500)
    flagged = fit.check(seed=seed).table["flagged"]
    return [flagged.any(), *(flagged.get(name, False) for name in OF_DATES)]


def dates(count: int, quick: bool) -> None:
    rows = []
    for fault, charts in product(DATES, (600, 1600)):
        runs = Parallel(-1)(delayed(flags_of_dates)(fault, charts, k) for k in range(count))
        shares = (f"{100 * x:.0f}" for x in np.mean(runs, axis=0))
        rows.append(
            {"dates": fault, "charts": charts} | dict(zip(["any", *OF_DATES], shares, strict=True))
        )
    publish("dates", markdown(rows), f"{count} cohorts each.", quick=quick)


def main() -> None:
    args, rows = options(__doc__), []
    count = 2 if args.quick else 30
    for name, scenario in SCENARIOS:
        flagged = sum(Parallel(-1)(delayed(is_flagged)(*scenario, seed) for seed in range(count)))
        rows.append({"data and model": name, "β": scenario[3], "flagged": f"{flagged} of {count}"})
    flagged = sum(Parallel(-1)(delayed(is_flagged_if_records_end_early)(k) for k in range(count)))
    name = 'correct, on 2,000 of "ehr" whose records end about a year after an onset'
    rows.append({"data and model": name, "flagged": f"{flagged} of {count}"})
    for name, scenario in WEIGHTED.items():
        runs = (delayed(is_flagged_with_weights)(*scenario, seed) for seed in range(count))
        rows.append({"data and model": name, "flagged": f"{sum(Parallel(-1)(runs))} of {count}"})
    publish("checks", markdown(rows), quick=args.quick)
    dates(2 if args.quick else 100, args.quick)


if __name__ == "__main__":
    main()
