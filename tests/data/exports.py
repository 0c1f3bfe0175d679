"""One synthetic cohort of dates, what it must be read as, and the ways in which it is exported."""

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
TIMES = ["first", "last", "onset", "code", "died"]
CODES = {"before first visit": "left", "none": "right"}
ROLES = {
    "outcome": "onset",
    "surrogates": {"icd": "code"},
    "window": ("first", "last"),
    "labeled": "reviewed",
    "origin": "born",
    "death": "died",
    "id": "mrn",
}


def patients(n=120, seed=0):
    """Many onsets, codes and deaths are on the day of a visit, where precision decides."""
    rng = np.random.default_rng(seed)
    born = pd.Timestamp("1935-01-01") + rng.integers(12_000, size=n) * DAY
    first = pd.Timestamp("2000-01-01") + rng.integers(3_000, size=n) * DAY
    span = rng.integers(400, 4_000, size=n)

    def event():
        days = np.choose(rng.integers(5, size=n), [-50, 0, rng.integers(1, span), span, -1])
        return pd.Series(first + days * DAY).where(days != -1)

    rows = pd.DataFrame({"born": born, "first": first, "last": first + span * DAY})
    reviewed = rng.random(n) < 0.7
    return rows.assign(
        onset=event().where(reviewed),
        code=event(),
        died=rows["last"].where(rng.random(n) < 0.2),
        reviewed=reviewed.astype(int),
        x=rng.normal(size=n).round(3),
        mrn=[f"{k:07}" for k in rng.choice(10**6, n, replace=False)],
    )


def expected(rows):
    """`records()`, worked out from whole days."""
    age = {name: (rows[name] - rows["born"]) / DAY / 365.25 for name in TIMES}

    def read(name):
        left, seen = rows[name] <= rows["first"], rows[name] <= rows["last"]
        time = age[name].where(seen, age["last"]).mask(left, age["first"])
        status = np.select([left, seen], ["left", "exact"], "right")
        bounds = {"lower": time.mask(left, -np.inf), "upper": time.where(seen, np.inf)}
        return pd.DataFrame({"status": status} | bounds)

    labeled = rows["reviewed"] == 1
    parts = [
        labeled.rename("labeled"),
        read("onset").where(labeled),
        read("code").add_prefix("icd_"),
    ]
    visits = {"first_visit": age["first"], "last_visit": age["last"], "death": age["died"]}
    return pd.concat([*parts, pd.DataFrame(visits)], axis=1).set_axis(pd.Index(rows["mrn"]))


def assert_read_as(cohort, rows):
    pd.testing.assert_frame_equal(
        cohort.records(), expected(rows), check_dtype=False, check_index_type=False, rtol=1e-12
    )


def at_some_hour(dates, rng):
    """After any change of the clocks, and often on another day in UTC."""
    return dates + pd.to_timedelta(rng.integers(4 * 60, 24 * 60, len(dates)), "min")


ZONES = ["Europe/Berlin", "America/Los_Angeles", "Pacific/Auckland", "Asia/Kolkata"]
PLAIN = {
    "timestamps": lambda x, rng: x,
    "dates": lambda x, rng: x.dt.date.where(x.notna(), None),
    "iso": lambda x, rng: x.dt.strftime("%Y-%m-%d"),
    "day first": lambda x, rng: x.dt.strftime("%d.%m.%Y"),
    "sas": lambda x, rng: x.dt.strftime("%d%b%Y").str.upper(),
    "oracle": lambda x, rng: x.dt.strftime("%d-%b-%y"),
    "midnight in words": lambda x, rng: x.dt.strftime("%b %d, %Y 12:00:00 AM"),
    "local midnight": lambda x, rng: x.dt.tz_localize(rng.choice(ZONES[:2]).item()),
}
TIMED = {
    "hours": at_some_hour,
    "hours as text": lambda x, rng: at_some_hour(x, rng).dt.strftime("%Y-%m-%d %I:%M %p"),
    "zone": lambda x, rng: at_some_hour(x, rng).dt.tz_localize(rng.choice(ZONES).item()),
    "offset": lambda x, rng: (
        at_some_hour(x, rng).dt.tz_localize(rng.choice(ZONES).item()).dt.strftime("%FT%T%z")
    ),
}


def in_mixed_forms(rows, rng):
    """Each column in a form of its own. One of the times has no hours."""
    forms, plain = PLAIN | TIMED, rng.choice(TIMES)
    chosen = {k: rng.choice(list(PLAIN if k == plain else forms)) for k in ["born", *TIMES]}
    print(chosen)
    return rows.assign(**{name: forms[form](rows[name], rng) for name, form in chosen.items()})
