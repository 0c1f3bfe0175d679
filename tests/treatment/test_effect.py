"""A treatment's effect, against R, the jackknife and the truth of a simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from benchmarks.treatment import TERMS, cohort_of, patients, true_risks

FEW = "x0 + x1 + x3"


def mortal(n):
    """Everyone is read, and a fifth die at their last visit."""
    rows = patients(1, n).query("~(onset < 0)").reset_index(drop=True)
    return rows.assign(death=rows["last"].where(rows.index % 5 == 0))


def numbers(effect, column="estimate"):
    return effect.table[column].to_numpy()


# From survival 3.8: survfit(Surv(time, factor(kind)) ~ arm, weights = w) at 5, for onset, and
# coxph(Surv(time, kind == 1) ~ arm, weights = w), with w from glm(arm ~ x0 + x1 + x3, binomial).
IN_R = {
    "everyone": (0.119607694, 0.134635445, 0.995240581),
    "treated": (0.123794233, 0.130547571, 0.944051126),
    "overlap": (0.120402028, 0.133202856, 0.977195826),
}


@pytest.mark.parametrize("target", IN_R)
def test_with_every_chart_read_it_is_rs_weighted_fit(target):
    effect = dc.treatment_effect(
        cohort_of(mortal(800), 800, death="death"), "arm", FEW, 5, target=target
    )
    one, other, ratio = IN_R[target]
    assert_allclose(numbers(effect), [one, other, other - one, other / one, ratio], rtol=1e-6)
    size = one / other if one > other else other / one
    assert effect.table["e_value"][3] == pytest.approx(size + np.sqrt(size * (size - 1)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["treated", "overlap"])
def test_the_variance_is_the_jackknifes_of_whole_clusters(target):
    rows = mortal(1_200).assign(family=lambda x: x.index // 6)
    rows["x1"] += rows["onset"].notna() + 0.5 * rows["arm"]  # so that the score's part matters

    def effect(own):
        cohort = cohort_of(own, len(own), death="death", cluster="family")
        return dc.treatment_effect(cohort, "arm", FEW, 5, target=target)

    each = np.array([numbers(effect(rows[rows["family"] != k])) for k in rows["family"].unique()])
    assert_allclose(numbers(effect(rows), "se"), each.std(axis=0) * np.sqrt(len(each) - 1), 0.06)


@pytest.mark.parametrize("target", ["everyone", "treated", "overlap"])
def test_the_charts_correct_a_code_that_favours_one_arm(target):
    rows = patients(0, 40_000)
    cohort, chance = cohort_of(rows, 4_000), rows["chance"]
    truth = true_risks(rows, {"treated": chance, "overlap": chance * (1 - chance)}.get(target))
    both, alone = (
        dc.treatment_effect(cohort, "arm", TERMS, 5, target=target, semi_supervised=x)
        for x in (True, False)
    )
    for effect in both, alone:
        errors = numbers(effect)[:3] - [*truth, truth[1] - truth[0]]
        assert np.all(np.abs(errors) < 3 * numbers(effect, "se")[:3])
    assert np.all(numbers(both, "se") < 0.8 * numbers(alone, "se"))
    assert both.balance["after"].abs().max() < 0.05 < 0.2 < both.balance["before"].max()
    assert cohort.flow(both)["patients"].iloc[-1] == np.sum(~(rows["onset"][:4_000] < 0))


def test_a_table_of_the_drawn_alone_weights_its_score_too():
    rows = patients(2, 40_000)
    rows["drawn"] = np.where((rows["x1"] > 0) & (rows["arm"] == 1), 0.1, 0.5)
    kept = rows[np.random.default_rng(0).random(len(rows)) < rows["drawn"]]
    effect = dc.treatment_effect(
        cohort_of(kept, len(kept), label_probability="drawn"), "arm", TERMS, 5
    )
    gap = np.diff(rows.groupby("arm")["x1"].mean()).item()
    assert effect.balance.loc["x1", "before"] == pytest.approx(gap, abs=0.06)
    assert np.all(np.abs(numbers(effect)[:2] - true_risks(rows)) < 3 * numbers(effect, "se")[:2])


@pytest.fixture(scope="module")
def study():
    return dc.simulate("new_users", 1_500, 4_500, seed=0)


def test_the_baseline_table_has_each_arms_time_and_rates(study):
    table, arms = study.describe(by="arm"), study.frame.groupby("arm")
    years = arms["last_visit"].sum()
    means = table.filter(regex="_mean$").droplevel(1)
    assert_allclose(means.loc["age"], arms["age"].mean())
    assert_allclose(means.loc["Person-years"], years)
    deaths = 1000 * arms["death_time"].count() / years
    assert_allclose(means.loc["Deaths, per 1,000 person-years"], deaths)
    assert {"usual", "new"} < {*dc.format_table(table)}


def test_the_result_is_printed_drawn_and_kept_without_its_patients(study):
    effect = dc.treatment_effect(study, "arm", ["age", "sex", "renal"], [2, 5])
    assert len(dc.format_table(effect)) == 9
    assert len(pickle.dumps(effect)) < 8 * len(study.frame)
    ends = [line.get_ydata()[-1] for line in effect.plot("risk").lines]
    assert_allclose(ends, numbers(effect)[2:4])
    assert_allclose(
        effect.plot("balance").lines[0].get_xdata(), np.sort(effect.balance["before"].abs())
    )
    assert_allclose([x.get_data().values.sum() for x in effect.plot("overlap").patches], 1)


def test_poor_overlap_is_refused_but_for_the_overlap():
    rows = patients(0, 6_000)
    rows["x1"] += 3 * rows["arm"]
    cohort = cohort_of(rows, 1_500)
    for target in "everyone", "treated":
        with pytest.raises(dc.DataError, match="Overlap is poor.*target='overlap'"):
            dc.treatment_effect(cohort, "arm", FEW, 5, target=target)
    balance = dc.treatment_effect(cohort, "arm", FEW, 5, target="overlap").balance
    assert_allclose(balance["after"], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("arm", "age", 1826), "times up to|years"),
        (("arm", "age + arm", 5), "not the treatment"),
        (("age", "sex", 5), "2 to 10 arms"),
        (("arm", "age + last_visit", 5), "last_visit"),
        (("arm", "age + icd_time", 5), "icd_time"),
    ],
)
def test_a_mistake_is_named(study, arguments, words):
    with pytest.raises(dc.DataError, match=words):
        dc.treatment_effect(study, *arguments)


def test_ages_are_not_taken_for_times_since_a_start():
    with pytest.raises(dc.DataError, match="start at 0.*index="):
        dc.treatment_effect(dc.simulate("ehr", 300, 700, seed=0), "sex", "age", 60)


def test_a_copy_of_the_code_is_no_confounder():
    rows = patients(0, 2_000)
    with pytest.raises(dc.DataError, match="'ever' says who gets 'code' later"):
        dc.treatment_effect(
            cohort_of(rows.assign(ever=1 * rows["code"].notna()), 500), "arm", "ever", 5
        )


def test_a_risk_never_falls(study):
    table = dc.treatment_effect(study, "arm", "age", np.linspace(1, 6, 100)).table
    assert table.query("quantity == 'risk'").groupby("arm")["estimate"].diff().min() == 0


def test_arms_that_are_given_by_a_few_clusters_are_covered():
    def covers(seed, count):
        rng, site = np.random.default_rng(seed), np.arange(600) % count
        onset = rng.exponential(5 * rng.lognormal(0, 0.4, count)[site])
        rows = pd.DataFrame(
            {"time": onset.clip(max=6), "ill": onset < 6, "site": site, "arm": site % 2}
        )
        effect = dc.treatment_effect(
            dc.Cohort(rows, ("time", "ill"), cluster="site"), "arm", "1", 3
        )
        return numbers(effect, "lower")[2] < 0 < numbers(effect, "upper")[2]

    assert np.mean([covers(seed, 6) for seed in range(100)]) > 0.9
    with pytest.raises(dc.DataError, match="in 2 cluster"):
        covers(0, 4)
