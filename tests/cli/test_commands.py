import hashlib
import io
import json
import os
import shlex
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl.warehouse import _review
from tests.helpers import cohort_of

FIT = [
    *("fit", "c.csv", "--outcome", "time,status", "--window", "first_visit,last_visit"),
    *("--surrogate", "surrogate_time,surrogate_status", "--formula", "z1 + z2"),
]


def test_death_entry_strata_and_the_check(run, tmp_path):
    cohort = dc.simulate("ehr", n_unlabeled=0, mortality=1, seed=1)
    cohort.frame.to_csv("mortal.csv")
    status, out, err = run(
        *("fit", "mortal.csv", "--outcome", "onset_age,onset_status", "--check", "--out", "fit"),
        *("--entry", "first_visit", "--death", "death_age", "--formula", "age + strata(sex)"),
    )
    assert (status, err) == (0, "")
    entered = dc.Cohort(cohort.frame, ("onset_age", "onset_status"), entry="first_visit")
    verdict = dc.fit_npmle(entered, "age + strata(sex)").check().verdict
    assert all(words in out for words in ("Risks count death", "Entry is delayed", verdict))
    assert (tmp_path / "fit/check.png").exists()
    cohort.frame.head(3).to_csv("new.csv")
    predict = "predict", "fit/fit.dcssl", "new.csv", "--times", "80", "--event-free-at", "60"
    risk, net = (pd.read_csv(io.StringIO(run(*predict, *x)[1])) for x in ([], ["--ignore-death"]))
    assert (risk["risk"] < 0.95 * net["risk"]).all()
    assert (risk["death_counted"] & ~net["death_counted"]).all()


def test_deaths_after_the_last_visit(run):
    cohort = dc.simulate("ehr", 800, 2_000, mortality=2, death_gap=1, seed=1)
    cohort.frame.to_csv("linked.csv")
    command = (
        *("fit", "linked.csv", "--outcome", "onset_age,onset_status", "--formula", "age + sex"),
        *("--surrogate", "icd_age,icd_status", "--window", "first_visit,last_visit"),
        *("--death", "death_age", "--deaths-known-until", "registry_end", "--out", "fit"),
    )
    for name, method in {"illness-death": "ssl", "illness-death-mle": "mle"}.items():
        status, out, err = run(*command, "--method", name, "--check")
        assert (status, err) == (0, "")
        assert "death after onset" in out
        expected = dc.fit_illness_death(cohort, "age + sex", method=method).transitions
        assert_allclose(pd.read_csv("fit/transitions.csv")["estimate"], expected["estimate"], 1e-5)
    assert "Leave out --r" in run(*command, "--method", "illness-death", "--r", "1")[2]


def test_labels_and_units_reach_the_tables_and_the_saved_fit(run):
    words = "--label", "z1=Dose >= 5 mg", "--time-label", "Follow-up", "--time-unit", "months"
    assert run(*FIT, *words, "--out", "results")[0] == 0
    assert pd.read_csv("results/table.csv")["term"].tolist() == ["Dose >= 5 mg", "z2"]
    risk = dc.load("results/fit.dcssl").predict_risk({"z1": 0, "z2": 0}, 1)
    assert "Follow-up (months)" in dc.format_table(risk)
    assert "--label 'bmi=" in run(*FIT, "--label", "z1")[2]


def test_min_count_reaches_what_is_printed_and_written(run):
    frame = dc.simulate(seed=3).frame.assign(risk=lambda d: 0.5 + d["z1"] / 10)
    rare = frame.groupby("status").head(1).index.union([len(frame) - 1])
    frame.assign(ward=np.where(frame.index.isin(rare), "rare", "usual")).to_csv("c.csv")
    hide = "--min-count", "11"
    assert run(*FIT[:-1], "z1 + ward", "--method", "npmle", *hide, "--out", "fit")[0] == 0
    assert pd.read_csv("fit/table.csv")["patients"].tolist()[1:] == ["<11", "suppressed"]
    assert "suppressed / <11" in [x.get_text() for x in dc.load("fit/fit.dcssl").plot().texts]
    frame.assign(risk=frame["risk"].drop(rare)).to_csv("c.csv")
    asked = "--risk", "risk", "--times", "1", "--drop-missing", "--out", "judged"
    assert "<11 lacking a value" in run("evaluate", *FIT[1:-2], *asked, *hide)[1]
    population = pd.read_csv("judged/population.csv", index_col="group")
    assert population.loc["lacking a value", "labeled"] == "<11"
    assert "<11 charts" in run("choose", *FIT[1:], "--n", "5", *hide, "--out", "wave")[1]


def test_min_count_reaches_the_attrition(run):
    tables = dc.simulate("warehouse", 100, 300, seed=0).tables
    tables["patients"].assign(birth=lambda d: d["birth"].iloc[3:]).to_csv("p.csv", index=False)
    tables["events"].to_csv("e.csv", index=False)
    command = "cohort", "--patients", "p.csv", "--events", "e.csv", "--out", "cohort.csv"
    plain, hidden = run(*command)[1], run(*command, "--min-count", "11")[1]
    assert ("400" in plain, "400" in hidden, "<11" in hidden) == (True, False, True)


@pytest.mark.parametrize(
    ("flags", "smooth"), [([], True), (["--smooth"], True), (["--no-smooth"], False)]
)
def test_smooth_is_passed_as_it_is_given(run, monkeypatch, flags, smooth):
    def refuse(*_, smooth, **__):
        raise dc.DataError(f"smooth={smooth}")

    dc.fit_npmle(dc.simulate(seed=3), "z1").save("fit.dcssl")
    monkeypatch.setattr(dc.Fit, "predict_risk", refuse)
    monkeypatch.setattr(dc, "evaluate", refuse)
    for command in ("predict", "fit.dcssl", "c.csv"), ("evaluate", *FIT[1:-2], "--risk", "z1"):
        assert f"smooth={smooth}" in run(*command, "--times", "1", *flags)[2]


def test_version(run):
    assert run("--version") == (0, f"bayes-dcssl {dc.__version__}\n", "")


def test_fit_then_predict(run, tmp_path):
    status, out, err = run(*FIT, "--r", "1", "--out", "results")
    assert (status, err) == (0, "")
    assert "odds_ratio" in out
    assert "SSL3" in out
    expected = dc.fit_ssl(cohort := dc.simulate(seed=3), "z1 + z2", 1)
    assert_allclose(pd.read_csv("results/summary.csv")["estimate"], expected.coef)
    assert (tmp_path / "results/comparison.png").read_bytes().startswith(b"\x89PNG")

    cohort.frame.head(2).assign(name=["=1+1", "Bo"]).to_csv("new.csv")
    status, out, err = run(
        "predict",
        "results/fit.dcssl",
        "new.csv",
        "--times",
        "2,99",
        "--id",
        "name",
        "--event-free-at",
        "1",
    )
    risk = pd.read_csv(io.StringIO(out))
    assert risk["name"].tolist() == ["'=1+1", "'=1+1", "Bo", "Bo"]
    assert_allclose(
        risk["risk"][::2], expected.predict_risk(cohort.frame.head(2), 2, event_free_at=1)["risk"]
    )
    assert err.startswith("Warning: Times beyond the data: 99")


def test_smooth_risks_within_a_horizon(run):
    fit = dc.fit_npmle(cohort_of(frame := pd.read_csv("c.csv")), "z1 + z2")
    fit.save("fit.dcssl")
    _, out, _ = run(
        "predict", "fit.dcssl", "c.csv", "--within", "0.5", "--event-free-at", "1", "--smooth"
    )
    expected = fit.predict_risk(frame, 1.5, event_free_at=1, smooth=True)
    assert_allclose(pd.read_csv(io.StringIO(out))["risk"], expected["risk"])


def test_a_missing_option_is_a_usage_error(run):
    status, _, err = run("fit", "c.csv", "--formula", "z1")
    assert status == 2
    assert "Missing option '--outcome'" in err


def test_a_posterior_comes_with_its_check(run, tmp_path):
    status, out, _ = run(*FIT, "--method", "bayes", "--out", "results")
    assert status == 0
    assert "Passed" in out
    assert (tmp_path / "results/check.png").exists()
    npmle = dc.fit_npmle(cohort_of(pd.read_csv("c.csv")), "z1 + z2")
    assert_allclose(dc.load("results/fit.dcssl").coef, npmle.coef, atol=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT[:-1], "z1 + [red]z3"], "formula"),
        ([*FIT[:-1], "z3"], "no column 'z3'"),
        (["fit", "d.csv", *FIT[2:]], "Did you mean 'c.csv'"),
        ([*FIT, "--r", "-1"], "not negative"),
        ([*FIT, "--codes", "1:exact"], "--codes 1=right"),
        ([*FIT, "--level", "95"], "between 0 and 1"),
        ([*FIT, "--out", "c.csv"], "c.csv"),
        (["predict", "c.csv", "c.csv", "--times", "1"], "not a saved fit"),
        (["predict", "c.csv", "c.csv", "--times", "soon"], "--times takes numbers"),
        (["predict", "c.csv", "c.csv", "--within", "1"], "--within and --event-free-at"),
        (["simulate", "--design", "ehrr"], "Did you mean 'ehr'"),
    ],
)
def test_a_mistake_gives_one_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, len(err.splitlines())) == (1, "", 1)
    assert message in err


def test_evaluate_a_fit_beside_a_column(run, tmp_path):
    assert run(*FIT, "--out", "fit")[0] == 0
    frame = dc.simulate(seed=4).frame.assign(score=lambda d: 1 / (1 + 2.0 ** -d["z1"]))
    frame.to_csv("c.csv")
    models = "--fit", "fit/fit.dcssl", "--risk", "score"
    status, out, err = run("evaluate", *FIT[1:-2], *models, "--times", "1", "--out", "judged")
    assert (status, err) == (0, "")
    assert "Differences" in out
    expected = dc.evaluate(cohort_of(frame), {"a": dc.load("fit/fit.dcssl"), "b": "score"}, 1)
    assert_allclose(pd.read_csv("judged/evaluation.csv")["se"], expected.table["se"])
    assert len(list(tmp_path.glob("judged/*.png"))) == 3
    assert "Give a model" in run("evaluate", *FIT[1:-2], "--times", "1")[2]


def test_choose_writes_a_plan_once_and_a_blind_list(run):
    choose = "choose", *FIT[1:], "--n", "50", "--id", "patient", "--seed", "2", "--out", "wave"
    assert run(*choose)[::2] == (0, "")
    expected = dc.choose_charts(dc.simulate(seed=3), "z1 + z2", 50, seed=2)
    plan, sheet = pd.read_csv("wave/plan.csv"), pd.read_csv("wave/for_reviewers.csv")
    assert_allclose(plan["label_probability"], expected["label_probability"])
    assert list(sheet) == ["patient", "order"]
    assert set(sheet["patient"]) == set(plan["patient"][plan["chosen"]])
    status, _, err = run(*choose)
    assert status != 0
    assert "exists" in err


def test_a_model_for_prediction_and_its_subgroups(run):
    status, out, err = run(*FIT, "--method", "risk", "--out", "fit")
    assert (status, err, "use fit_ssl" in out) == (0, "", True)
    expected = dc.fit_risk(cohort_of(frame := pd.read_csv("c.csv")), "z1 + z2")
    assert_allclose(pd.read_csv("fit/agreement.csv")["estimate"], expected.coef, atol=0.01)
    frame.assign(side=frame["z1"] > 0, risk=0.5 + frame["z1"] / 10).to_csv("c.csv")
    more = (
        "--risk",
        "risk",
        "--times",
        "1",
        "--by",
        "side",
        "--thresholds",
        "0.5",
        "--out",
        "judged",
    )
    assert run("evaluate", *FIT[1:-2], *more)[0] == 0
    assert set(pd.read_csv("judged/thresholds.csv")["group"]) == {"all", "False", "True"}


def test_long_tables_become_a_file_that_fit_reads(run):
    tables = dc.simulate("warehouse", 800, 1_200, seed=0).tables
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    command = (
        *("cohort", *(x for name in tables for x in (f"--{name}", f"{name}.csv"))),
        *("--surrogate", "dx=E11*", "--surrogate", "a1c=HbA1c>=6.5#2", "--outcome", "onset"),
        *("--codes", "prevalent=left,none=right", "--deaths-known-until", "2024-12-31"),
    )
    status, out, err = run(*command, "--covariate", "smoker=F17*", "--out", "cohort.csv")
    assert (status, err) == (0, "")
    fitting = shlex.split(out.splitlines()[-1])[1:-1]
    assert run(*fitting, "sex + smoker", "--out", "fit")[0] == 0
    cohort = dc.Warehouse(tables["patients"], tables["events"]).cohort(
        {"dx": dc.Codes("E11*"), "a1c": dc.Codes("HbA1c", at_least=6.5, occurrence=2)},
        {"smoker": dc.Codes("F17*")},
        tables["review"],
        "onset",
        codes={"prevalent": "left", "none": "right"},
    )
    assert_allclose(
        dc.load("fit/fit.dcssl").coef, dc.fit_ssl(cohort, "sex + smoker").coef, rtol=1e-4
    )
    assert "is an input" in run(*command, "--out", "events.csv")[2]
    assert (
        "Cannot read 'x=HbA1c>6'" in run(*command, "--covariate", "x=HbA1c>6", "--out", "o.csv")[2]
    )


@pytest.mark.slow
def test_two_waves_of_review_from_omop_tables(run, tmp_path):
    synthetic = dc.simulate("warehouse", 2_500, 0, seed=0)
    answers = synthetic.tables["review"].set_index("id")["onset"]
    (tmp_path / "omop").mkdir()
    for name, table in synthetic.omop.items():
        table.to_csv(f"omop/{name}.csv", index=False)
    reduce = "cohort", "--omop", "omop", "--surrogate", "dx=E10-E14", "--domain", "dx=condition"
    reduce += "--covariate", "smoker=437264", "--no-descendants", "smoker", "--out", "cohort.csv"
    review = ["--outcome", "onset", "--codes", "prevalent=left,none=right"]
    status, out, err = run(*reduce)
    for wave in "first", "second":
        flags = shlex.split(out.splitlines()[-1])[2:-1]
        assert run("choose", *flags, "smoker", "--n", "500", "--out", wave)[0] == 0
        path = f"{wave}-sheet.csv"
        assert run("sheet", "--omop", "omop", "--plan", f"{wave}/plan.csv", "--out", path)[0] == 0
        sheet = pd.read_csv(path)
        sheet.assign(onset=sheet["id"].map(answers)).to_csv(path, index=False)
        assert "reviewers' sheet" in run(*reduce, "--out", path)[2]
        _review.RECENT.clear()
        review += ["--review", path]
        status, out, err = run(*reduce, *review)
        assert (status, err) == (0, "")
    chances = pd.read_csv("second/plan.csv")["label_probability"]
    assert_allclose(pd.read_csv("cohort.csv")["label_probability"], chances)
    assert "Entry is delayed" in run(*shlex.split(out.splitlines()[-1])[1:-1], "smoker")[1]


def test_a_full_disk_leaves_the_cohort_and_its_changes_as_they_were(run, tmp_path, monkeypatch):
    for name, table in dc.simulate("warehouse", 50, 50, seed=0).tables.items():
        table.to_csv(f"{name}.csv", index=False)
    command = "cohort", "--patients", "patients.csv", "--events", "events.csv", "--out", "o.csv"
    assert run(*command, "--changing", "drug=metformin")[0] == 0
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", Mock(side_effect=[None, OSError("No space left on device")]))
    assert "No space" in run(*command, "--changing", "a1c=HbA1c")[2]
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


@pytest.mark.parametrize("grace", [None, 30])
def test_new_users_with_two_readers_from_their_tables_to_an_effect(run, tmp_path, grace):
    tables = dc.simulate("new_users", 900, 2_100, seed=0).tables
    tables["patients"]["death"] += pd.Timedelta(days=20)  # after the last visit
    first, second = (tables["review"].assign(reader=x) for x in "AB")
    second.loc[0, "onset"] = "cannot tell"
    first.loc[5:60, "onset"] = second.loc[5:60, "onset"] = "cannot tell"
    for name, table in (tables | {"review": pd.concat([first, second])}).items():
        table.to_csv(f"{name}.csv", index=False)
    command = shlex.split(
        "cohort --patients patients.csv --events events.csv --out u.csv --surrogate 'dx=I50*' "
        "--covariate 'renal=N18*' --index 'usual=usual drug' --index 'new=new drug' "
        "--exclude 'earlier=I50*' --review review.csv --outcome onset --reviewer reader "
        "--codes 'none=right,cannot tell=undetermined' --deaths-known-until 2024-12-31"
        + f" --on-treatment {grace}"
        * bool(grace)
    )
    assert "readers differ" in run(*command)[2]
    settled = pd.read_csv("u-adjudicate.csv").assign(onset=first["onset"][0])
    settled.to_csv("u-adjudicate.csv", index=False)
    status, out, err = run(*command, "--review", "u-adjudicate.csv")
    assert status == 0, err
    line = shlex.split(out.splitlines()[-1].partition(" --confounders")[0])[1:]
    line += ["--confounders", "age + renal", "--times", "3", "--out", "effect"]
    assert run(*line)[0] == 0

    words = {"none": "right", "cannot tell": "undetermined"}
    review = dc.Review(first, "onset", codes=words)
    cohort = dc.Warehouse(tables["patients"], tables["events"]).cohort(
        {"dx": dc.Codes("I50*")}, {"renal": dc.Codes("N18*")}, review,
        index={x: dc.Codes(f"{x} drug") for x in ("usual", "new")}, on_treatment=grace,
        exclude={"earlier": dc.Codes("I50*")}, deaths_known_until="2024-12-31",
    )  # fmt: skip
    expected = dc.treatment_effect(cohort, "arm", "age + renal", 3).table
    written = pd.read_csv("effect/effect.csv")
    assert list(written["arm"]) == list(expected["arm"])
    assert_allclose((written["estimate"] - expected["estimate"]) / expected["se"], 0, atol=0.01)
    record = json.loads((tmp_path / "effect/effect-run.json").read_text())
    assert shlex.split(record["command"])[1:] == line
    digest = hashlib.sha256((tmp_path / "u.csv").read_bytes()).hexdigest()
    assert record["sha256"] == {"u.csv": digest}
