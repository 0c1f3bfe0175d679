"""Charts with no answer, surrogates that were read in part, and departures from the assumptions."""

import numpy as np
import pandas as pd
from scipy import special

import bayes_dcssl as dc
from benchmarks._common import each_seed, joined, markdown, publish, run_parts, seconds

BETA, FORMULA = pd.Series({"x": 0.5, "male": 0.4}), "x + male"
TYPICAL, AGE = {"x": 0.0, "male": 1}, 70
WORDS = {"none": "right", "cannot tell": "undetermined", "no date": "undated"}


def patients(seed: int, n: int = 10_000, found: float = 0.85, dropout: float = 1) -> pd.DataFrame:
    """Everyone's truth. The hazard is `dropout` times as high from the last visit to the end."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "male": rng.integers(2, size=n)})
    rows["first"] = rng.uniform(40, 60, n)
    rows["end"] = rows["first"] + 25
    rows["last"] = np.minimum(rows["end"], rows["first"] + 1 + rng.exponential(20, n))
    level = rng.exponential(size=n) / np.exp(rows[BETA.index] @ BETA)
    at_last, at_end = (rows[["last", "end"]].to_numpy().T / 95) ** 4
    level -= (level - at_last).clip(0, dropout * (at_end - at_last)) * (1 - 1 / dropout)
    rows["truth"] = onset = 95 * level**0.25
    for name, (share, lag, rate) in {"code": (found, 1, 200), "notes": (0.98, 0.1, 5_000)}.items():
        seen = (onset + rng.exponential(lag, n)).where(rng.random(n) < share)
        seen = np.fmin(seen, rows["first"] + rng.exponential(rate, n))
        rows[name] = seen.where(seen <= rows["last"])
    rows["onset"] = onset.astype(object).where(onset <= rows["last"], "none")
    return rows


def cohort_of(rows: pd.DataFrame, *surrogates: str, **roles: object) -> dc.Cohort:
    own = {name: name for name in surrogates or ["code"]}
    rows = rows.drop(columns=list({"truth", "notes"} - own.keys()))
    return dc.Cohort(rows, "onset", own, ("first", "last"), WORDS, **roles)


def true_risk(rows: pd.DataFrame) -> float:
    """That of the typical patient, by the same model, had every onset been seen up to the end."""
    whole = rows.assign(onset=rows["truth"].where(rows["truth"] <= rows["end"]), read=True)
    return risk(
        dc.fit_npmle(dc.Cohort(whole, "onset", None, ("first", "end"), None, "read"), FORMULA)
    )


def risk(fit: dc.Fit) -> float:
    return fit.predict_risk(TYPICAL, AGE)["risk"].item()


def with_gaps(rows: pd.DataFrame, seed: int, charts: int, odds: float = 1) -> pd.DataFrame:
    """Short records and men with a code give fewer answers, and an onset multiplies those `odds`.

    Onsets with no code are more often undated.
    """
    rng, coded, ill = (
        np.random.default_rng([seed, 1]),
        rows["code"].notna(),
        rows["onset"] != "none",
    )
    lost = -1.5 + 2 * coded * rows["male"] - 0.05 * (rows["last"] - rows["first"] - 15)
    lost = rng.random(len(rows)) < special.expit(lost + 0.3 * rows["x"] + np.log(odds) * ill)
    undated = ill & (rng.random(len(rows)) < np.where(coded, 0.1, 0.4))
    onset = rows["onset"].mask(undated, "no date").mask(lost, "cannot tell")
    return rows.assign(onset=onset.where(rows.index < charts))


def lines(fits: dict[str, dc.Fit]) -> list[dict]:
    tables = {name: fit.summary().reset_index().assign(fit=name) for name, fit in fits.items()}
    return pd.concat(tables).to_dict("records")


def summarised(runs: pd.DataFrame) -> list[dict]:
    truth = BETA[runs["term"]].to_numpy()
    runs = runs.assign(error=runs["estimate"] - truth)
    runs["covers"] = (runs["lower"] <= truth) & (truth <= runs["upper"])
    out = []
    for name, own in runs.groupby("fit", sort=False):
        each = own.groupby("term", sort=False)
        error = np.sqrt(each["error"].apply(lambda x: np.mean(x**2)))
        row = {"fit": name, "bias": joined(each["error"].mean(), 3), "RMSE": joined(error, 3)}
        row |= {"SE over it": joined(each["se"].mean() / error, 2)}
        out.append(row | {"coverage": joined(100 * each["covers"].mean(), 1)})
    return out


def one_with_gaps(seed: int) -> list[dict]:
    rows = with_gaps(patients(seed), seed, 1_000)
    fit = dc.fit_ssl(cohort_of(rows), FORMULA)
    late = dc.fit_ssl(cohort_of(rows, entry="first"), FORMULA)
    answered = rows[rows["onset"].notna() & (rows["onset"] != "cannot tell")]
    naive = dc.fit_npmle(cohort_of(answered), FORMULA)
    return lines(
        {
            "the answered, as they are": naive,
            "SL": fit["SL"],
            "learned": fit,
            "learned, with entry": late,
        }
    )


def answers(quick: bool) -> None:
    count = 4 if quick else 500
    table = markdown(summarised(each_seed(one_with_gaps, count)))
    publish("answers", table, f"{count} cohorts.", quick=quick)


PARTS = {
    "charts among the 3,000 read": (3_000, 0, 0.85),
    "charts from all, 2,000 read": (2_000, 1, 0.85),
    "charts from all, 5,000 read, a poor code": (5_000, 1, 0.3),
    "charts from all, only the coded read": (None, 1, 0.85),
}


def in_part(seed: int, name: str) -> pd.DataFrame:
    read, apart, found = PARTS[name]
    rows = patients(seed, found=found)
    order = np.random.default_rng([seed, 2]).permutation(len(rows)) if apart else rows.index
    is_read = rows["code"].notna() if read is None else rows.index < read
    notes = rows["notes"].astype(object).where(is_read, "unreviewed")
    return rows.assign(notes=notes, onset=rows["onset"].where(order < 600))


def one_in_part(seed: int, name: str) -> list[dict]:
    rows = in_part(seed, name)
    cohorts = {"both": cohort_of(rows, "code", "notes"), "the code alone": cohort_of(rows)}
    if PARTS[name][0]:
        cohorts["cut to the read"] = cohort_of(rows[rows["notes"] != "unreviewed"], "code", "notes")
    return lines({key: dc.fit_ssl(cohort, FORMULA) for key, cohort in cohorts.items()})


def parts(quick: bool) -> None:
    count = 4 if quick else 300
    runs = {name: each_seed(one_in_part, count, name) for name in PARTS}
    table = [{"design": name} | row for name, x in runs.items() for row in summarised(x)]
    publish("parts", markdown(table), f"{count} cohorts each.", quick=quick)


DEPARTURES = {"dropout": 3, "undetermined": 4, "missed": 0.2, "invented": 0.04}


def departed(seed: int, name: str, n: int = 10_000, charts: int = 1_000) -> pd.DataFrame:
    value, rng = DEPARTURES[name], np.random.default_rng([seed, 3])
    rows = patients(seed, n, dropout=value if name == "dropout" else 1)
    if name == "undetermined":
        return with_gaps(rows, seed, charts, value)
    errs, ill = rng.random(n) < value, rows["onset"] != "none"
    onset = rows["onset"].mask(errs & ill & (name == "missed"), "none")
    onset = onset.mask(errs & ~ill & (name == "invented"), rng.uniform(rows["first"], rows["last"]))
    return rows.assign(onset=onset.where(rows.index < charts))


def varied(cohort: dc.Cohort, name: str, values: object) -> dc.Sensitivity:
    return dc.sensitivity(
        cohort, FORMULA, until="end" if name == "dropout" else None, **{name: values}
    )


def one_departure(seed: int, name: str, truth: float) -> list[dict]:
    fits = varied(
        cohort_of(departed(seed, name)), name, [1 * (DEPARTURES[name] > 1), DEPARTURES[name]]
    )
    neutral, true = (x.predict_risk(TYPICAL, AGE).iloc[0] for x in fits.values())
    errors = {"neutral": neutral["risk"] - truth, "true": true["risk"] - truth}
    return [errors | {"covers": true["lower"] <= truth <= true["upper"]}]


def departures(quick: bool) -> None:
    count, rows = 4 if quick else 200, []
    for name, value in DEPARTURES.items():
        truth = true_risk(departed(0, name, 400_000))
        means = each_seed(one_departure, count, name, truth).mean()
        row = {"assumption": f"{name}={value}", "true risk": f"{truth:.3f}"}
        row |= {f"bias at the {k} value": f"{means[k]:.3f}" for k in ("neutral", "true")}
        rows.append(row | {"coverage": f"{100 * means['covers']:.1f}"})
    publish("departures", markdown(rows), f"{count} cohorts each.", quick=quick)


def speed(quick: bool) -> None:
    ratios = []
    for name, value in DEPARTURES.items():
        cohort = cohort_of(departed(0, name, 5_000 if quick else 115_236, 1_613))
        five = seconds(varied, cohort, name, value * np.linspace(0.5, 1, 5))
        ratios.append(f"{five / seconds(dc.fit_ssl, cohort, FORMULA):.1f} for `{name}`")
    text = f"Five values on 115,236 patients, in units of `fit_ssl`: {', '.join(ratios)}."
    publish("sensitivity-speed", text, quick=quick)


if __name__ == "__main__":
    run_parts(__doc__, answers, parts, departures, speed)
