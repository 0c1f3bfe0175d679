"""The long tables behind a synthetic cohort: its visits, codes, drugs and measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.synthetic._draw import Draw
from bayes_dcssl.data.times._precision import DAYS_A_YEAR

END = np.datetime64("2024-12-31")
# By code: its table and that table's columns, its concept, and any unit.
_OMOP = {
    "visit": ("visit_occurrence", "visit", "start_date", 9202, None),
    "E11.9": ("condition_occurrence", "condition", "start_date", 4193704, None),
    "F17.210": ("condition_occurrence", "condition", "start_date", 437264, None),
    "metformin": ("drug_exposure", "drug", "exposure_start_date", 1503297, None),
    "HbA1c": ("measurement", "measurement", "date", 3004410, 8554),
    "BMI": ("measurement", "measurement", "date", 3038553, 9531),
}
_DIABETES = 201826


def long_tables(drawn: Draw, n_labeled: int, rng: Any) -> tuple[Draw, dict[str, pd.DataFrame]]:
    """The draw with its times in whole days, and tables that give it. The study ends at `END`."""
    end = drawn.last_visit if drawn.registry_end is None else drawn.registry_end
    first, last, onset, code, end = (
        np.round(x * DAYS_A_YEAR)
        for x in (drawn.first_visit, drawn.last_visit, drawn.onset, drawn.surrogates["icd"], end)
    )
    death = np.round(DAYS_A_YEAR * (np.nan * end if drawn.death is None else drawn.death))
    birth = END - end.astype(int)
    ids = 1 + np.arange(len(first))
    repeats = drawn.covariates["code_count"] > 1
    who, day, name, value = _events(rng, first, last, onset, code, repeats)
    events = {"id": ids[who], "date": birth[who] + day.astype(int), "code": name, "value": value}
    patients = {"id": ids, "birth": birth, "death": birth + death.astype("m8[D]")}
    patients |= {k: drawn.covariates[k] for k in ("sex", "race", "site")}
    dates = (birth + np.minimum(onset, last).astype(int)).astype(str)
    written = np.select([onset <= first, onset > last], ["prevalent", "none"], dates)
    tables = {
        "patients": pd.DataFrame(patients),
        "events": pd.DataFrame(events).sort_values(["id", "date"], ignore_index=True),
        "review": pd.DataFrame({"id": ids, "onset": written}).head(n_labeled),
    }
    counts = tables["events"].query("code == 'E11.9'").groupby("id")["date"].nunique()
    covariates = {
        "age": first / DAYS_A_YEAR,
        "code_count": counts.reindex(ids, fill_value=0).to_numpy(),
    }
    drawn = replace(
        drawn, onset=onset / DAYS_A_YEAR, surrogates={"icd": code / DAYS_A_YEAR},
        first_visit=first / DAYS_A_YEAR, last_visit=last / DAYS_A_YEAR,
        death=None if drawn.death is None else death / DAYS_A_YEAR,
        registry_end=None if drawn.registry_end is None else end / DAYS_A_YEAR,
        covariates={"id": ids} | drawn.covariates | covariates,
    )  # fmt: skip
    return drawn, tables


def _events(
    rng: Any, first: Floats, last: Floats, onset: Floats, code: Floats, repeats: Any
) -> list[Any]:
    """Each event's patient, age in days, code and value. BMI and smoking have no effect."""
    n = len(first)
    coded = np.flatnonzero(code <= last)
    between = np.arange(n).repeat(rng.poisson(rng.gamma(2, 0.6, n) * (last - first) / DAYS_A_YEAR))
    who = np.concatenate([np.arange(n), coded, between, np.arange(n)])
    inside = np.round(rng.uniform(first[between], last[between]))
    day = np.concatenate([first, np.maximum(code, first)[coded], inside, last])
    ill = day >= onset[who]
    place = np.arange(len(who))
    is_first_visit = place < n
    is_first_code = (place >= n) & (place < n + len(coded))
    recoding = rng.beta(2, 3, n)[who]
    off_label = rng.gamma(0.1, 10, n)[who]
    again = (day > code[who]) * np.where(ill, recoding, 0.03 * repeats[who])
    chances = {
        "visit": 1.0,
        "E11.9": np.where(is_first_code, 1.0, again),
        "F17.210": (rng.random(n) < 0.2)[who] * np.where(is_first_visit, 0.9, 0.3),
        "metformin": np.where(ill & (rng.random(n) < 0.65)[who], 0.4, 0.003 * off_label),
        "HbA1c": 0.35,
        "BMI": np.where(is_first_visit, 0.85, 0.3),
    }
    values = {
        "HbA1c": rng.normal(5.4, 0.3, n)[who] + rng.normal(1.1 * ill, 0.4),
        "BMI": rng.lognormal(3.3, 0.17, n)[who] + rng.normal(0, 0.8, len(who)),
    }
    parts = []
    for name, chance in chances.items():
        own = rng.random(len(who)) < chance
        value = values.get(name, np.nan * day)[own].round(1)
        parts.append([who[own], day[own], np.full(own.sum(), name, object), value])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def as_omop(patients: pd.DataFrame, events: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The columns of each table that `Warehouse.from_omop` reads."""
    person = {f"{x}_of_birth": getattr(patients["birth"].dt, x) for x in ("year", "month", "day")}
    person["gender_concept_id"] = np.where(patients["sex"] == "male", 8507, 8532)
    person["race_concept_id"] = np.where(patients["race"] == "white", 8527, 8516)
    person["care_site_id"] = patients["site"].str[1:].astype(int)
    span = events.groupby("id")["date"].agg(["min", "max"])
    span.columns = pd.Index([f"observation_period_{x}_date" for x in ("start", "end")])
    deaths = patients[["id", "death"]].dropna().set_axis(["person_id", "death_date"], axis=1)
    pairs = {
        "ancestor_concept_id": _DIABETES,
        "descendant_concept_id": [_DIABETES, _OMOP["E11.9"][3]],
    }
    parts: dict[str, list[pd.DataFrame]] = {}
    for code, (table, prefix, date, concept, unit) in _OMOP.items():
        own = events[events["code"] == code]
        columns = {"person_id": own["id"], f"{prefix}_{date}": own["date"]}
        columns |= {f"{prefix}_concept_id": concept, f"{prefix}_source_value": code}
        columns |= {"value_as_number": own["value"], "unit_concept_id": unit} if unit else {}
        parts.setdefault(table, []).append(pd.DataFrame(columns))
    return {
        "person": pd.DataFrame({"person_id": patients["id"]} | person),
        "observation_period": span.rename_axis("person_id").reset_index(),
        "death": deaths.reset_index(drop=True),
        "concept_ancestor": pd.DataFrame(pairs),
    } | {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
