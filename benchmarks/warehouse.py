"""The warehouse: what the whole record gains, and the time and memory of its reduction."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb

import bayes_dcssl as dc
from benchmarks._common import each_seed, hardware, markdown, options, publish
from benchmarks._whole_record import BETA, FORMULA, SIGNS, USELESS, whole_record

# A hundred events a patient, on some 40 days, in no order. One in nine is a sign.
EVENTS = """
    select (i * 7919 % {patients})::bigint as id,
        date '2000-01-01' + (hash(i * 7919 % {patients}, hash(i) % 45) % 7000)::int as date,
        case hash(i, 1) % 50 when 0 then 'E11.9' when 1 then 'E11.65' when 2 then 'metformin'
            when 3 then 'mention' when 4 then 'HbA1c' when 5 then 'HbA1c' when 6 then 'BMI'
            else 'C' || hash(i, 2) % 5000 end as code,
        case when hash(i, 1) % 50 between 4 and 6 then 5 + hash(i, 3) % 30 / 10 end as value
    from range({events}) as t(i)
"""
PATIENTS = """
    select i as id, date '1930-01-01' + (hash(i) % 20000)::int as birth,
        case when i % 10 = 0 then date '2019-01-01' end as death
    from range({patients}) as t(i)
"""
IS_SIGN = [
    "code like 'E11%'",
    "code = 'HbA1c' and value >= 6.5",
    "code = 'metformin'",
    "code = 'mention'",
]
OF_SIGNS = ", ".join(
    f"{x}date) filter (sound and {sign})"
    for sign in IS_SIGN
    for x in ("min(", "max(", "count(distinct ")
)
JOINED = """(
    select e.*, birth, death, p.id as patient,
        coalesce(date >= birth and (death is null or date <= death), false) as sound
    from '{folder}/events.parquet' e left join '{folder}/patients.parquet' p on e.id = p.id
)"""
BY_HAND = f"""
    with records as (
        select patient, min(date) filter (sound) as first, max(date) filter (sound),
            count(distinct date) filter (sound), count(*) filter (date is null),
            count(*) filter (date < birth), count(*) filter (date > death), {OF_SIGNS}
        from {JOINED} group by patient
    ), baseline as (
        select patient, avg(value) from '{{folder}}/events.parquet' join records
        on id = patient and date = first where code = 'BMI' group by patient
    )
    select * from records left join baseline using (patient)
"""


def one_cohort(seed: int) -> list[dict]:
    patients, events, review = whole_record(seed)
    warehouse, charts = dc.Warehouse(patients, events), {"review": review, "outcome": "onset"}
    alone = dc.fit_ssl(warehouse.cohort({"dx": SIGNS["dx"]}, **charts), FORMULA, auxiliary=())
    fits = {"SL": alone["SL"], "the first code alone": alone}
    for name, signs in {"four signs": SIGNS, "and twenty useless ones": SIGNS | USELESS}.items():
        fits[name] = dc.fit_ssl(warehouse.cohort(signs, **charts), FORMULA)
    return [
        {"fit": name, "term": term, "error": fit.coef[term] - truth, "se": fit.se[term]}
        for name, fit in fits.items()
        for term, truth in BETA.items()
    ]


def gain(quick: bool) -> None:
    runs = each_seed(one_cohort, count := 4 if quick else 120)
    runs = runs.eval("square = error**2\nclaimed = se**2\ncovers = abs(error) < 1.96 * se")
    mean = runs.groupby(["fit", "term"], sort=False).mean()
    rows = []
    for name, own in mean.drop("SL").groupby("fit", sort=False):
        ratios = (own.droplevel("fit") / mean.loc["SL"]).mean()
        row = {"surrogates": name, "squared error over SL's": f"{ratios['square']:.3f}"}
        row["squared SE over SL's"] = f"{ratios['claimed']:.3f}"
        rows.append(row | {"coverage": f"{100 * own['covers'].mean():.1f}"})
    publish("whole-record", markdown(rows), f"{count} cohorts.", quick=quick)


def timed(who: str, folder: str) -> None:
    """In a process of its own, so that the memory is its own."""
    make, start = dc.Warehouse, time.perf_counter()
    if who == "ours":
        tables = (Path(folder, f"{name}.parquet") for name in ("patients", "events"))
        make(*tables).cohort(SIGNS, {"bmi": dc.Codes("BMI")})
    else:
        duckdb.sql(BY_HAND.format(folder=folder)).df()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([time.perf_counter() - start, peak]))


def speed(quick: bool) -> None:
    rows = []
    for events in (10**5, 10**6) if quick else (10**7, 10**8):
        with tempfile.TemporaryDirectory() as folder:
            for name, query in {"patients": PATIENTS, "events": EVENTS}.items():
                made = query.format(events=events, patients=events // 100)
                duckdb.sql(f"copy ({made}) to '{folder}/{name}.parquet'")
            command = [sys.executable, "-Wignore", "-m", __spec__.name, "--folder", folder, "--who"]
            ours, theirs = (
                json.loads(subprocess.check_output([*command, x])) for x in ("ours", "hand")
            )
        row = {"events": f"{events:,}", "`Warehouse`": "{:.1f} s, {:.1f} GB".format(*ours)}
        row["by hand"] = "{:.1f} s, {:.1f} GB".format(*theirs)
        rows.append(row | {"ratio": f"{ours[0] / theirs[0]:.1f}"})
    publish("warehouse-speed", markdown(rows), hardware("duckdb"), quick=quick)


def main() -> None:
    args = options(__doc__, only="gain or speed", who="(for its own use)", folder="(likewise)")
    if args.who:
        return timed(args.who, args.folder)
    {"gain": gain, "speed": speed}[args.only or "gain"](args.quick)


if __name__ == "__main__":
    main()
