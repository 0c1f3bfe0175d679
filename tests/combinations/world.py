"""Synthetic patients whose true risks are known, made with nothing from the library."""

import numpy as np
import pandas as pd

SITES = np.array([-0.6, -0.2, 0.1, 0.7])
# Ages are whole days, so that a date says as much as a number does.
YEAR = 365.25


def in_days(ages):
    return np.round(ages * YEAR) / YEAR


def relative_hazard(case, people):
    """That of the onset. The model of every case holds."""
    eta = 0.5 * people["x"] + 0.5 * (people["sex"] == "male")
    if case["blanks"] == "number":
        eta += (0.4 * people["lab"]).fillna(0.3)
    if case["blanks"] == "category":
        eta += people["smoking"].map({"never": 0.0, "missing": 0.4}).fillna(-0.3).astype(float)
    if case["groups"]:
        eta += SITES[people["site"].str[1:].astype(int)]
    if case["strata"]:
        eta += 0.5 * (people["ward"] == "b")
    return case.get("level", 1) * np.exp(eta.to_numpy(float))


def r_of(case):
    return 2 if case["r"] == "estimated" else case["r"]


def event_free(case, people, ages):
    v, r = relative_hazard(case, people)[:, None] * (ages / 85) ** 4, r_of(case)
    return (1 + r * v) ** (-1 / r) if r else np.exp(-v)


def mortality(people):
    """The cumulative hazard of death is this times the sixth power of age."""
    return np.where(people["sex"] == "male", 1.4, 1.0) / 78.0**6


def true_risk(case, people, start, end):
    """That of onset by `end`, from `start`. Death competes from the first visit."""
    ages = np.linspace(*np.broadcast_arrays(start, end, people["x"])[:2], 200, axis=1)
    free, alive = event_free(case, people, ages), np.ones_like(ages)
    if case["death"]:
        first = np.maximum(people["first"].to_numpy(), start)[:, None]
        alive = np.exp(mortality(people)[:, None] * (first**6 - np.maximum(ages, first) ** 6))
    return np.sum(-np.diff(free) * (alive[:, 1:] + alive[:, :-1]) / 2, axis=1) / free[:, 0]


def draw_people(case, n, seed):
    """Ages of onset, code and death are infinite where none is recorded."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "sex": rng.choice(["female", "male"], n),
            "lab": np.where(rng.random(n) < 0.25, np.nan, rng.normal(size=n)),
            "smoking": rng.choice(np.array(["never", "missing", None]), n),
            "site": rng.choice([f"S{k}" for k in range(len(SITES))], n),
            "ward": rng.choice(["a", "b"], n),
            "region": rng.choice(["north", "south"], n),
            "first": in_days(rng.uniform(25, 60, n)),
        }
    )
    first, hazard, r = people["first"].to_numpy(), rng.exponential(size=n), r_of(case)
    v = np.expm1(r * hazard) / r if r else hazard
    onset = in_days(85 * (v / relative_hazard(case, people)) ** 0.25)
    last = linked = first + rng.uniform(3, 35, n)
    if case["ending"] == "soon after onset":
        last = np.minimum(last, np.maximum(onset, first) + rng.uniform(0.1, 1.5, n))
    last, death = in_days(last), np.full(n, np.inf)
    dies = in_days((first**6 + rng.exponential(size=n) / mortality(people)) ** (1 / 6) + 0.01)
    if case["death"] == "at the last visit":
        death, last = np.where(dies <= last, dies, np.inf), np.minimum(last, dies)
    if case["death"] == "after it":
        death, gap = np.where(dies <= in_days(linked), dies, np.inf), rng.uniform(0.01, 3, n)
        last = np.minimum(last, in_days(np.maximum(np.minimum(linked, dies) - gap, first)))
    linked = in_days(linked) if case["death"] == "after it" else last
    code = np.where(rng.random(n) < 0.85, onset + rng.exponential(0.3, n), np.inf)
    code = in_days(np.minimum(code, first + rng.exponential(300, n)))
    onset, code = (np.where(x <= last, x, np.inf) for x in (onset, code))
    entry = {None: -np.inf, "first visit": first, "earlier": in_days(first - rng.uniform(1, 8, n))}
    people = people.assign(last=last, onset=onset, code=code, death=death, linked=linked)
    people = people.assign(entry=entry[case["entry"]], luck=rng.random(n))
    return people.query("onset > entry") if case["entry"] == "earlier" else people


def review(case, people, charts):
    """With `reviewed` and `chance`. Under weights, a patient with a code has twice the chance."""
    chance = 1.0 + (case["weights"] is not None) * np.isfinite(people["code"])
    chance = (chance * charts / chance.sum()).clip(upper=1)
    people = people.assign(chance=chance, reviewed=people["luck"] < chance)
    return people[people["reviewed"]] if case["weights"] == "charts alone" else people
