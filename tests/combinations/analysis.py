"""A case as a user would write it: the table, the cohort, the formula and the fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

import bayes_dcssl as dc
from tests.combinations import world

COVARIATES = ["x", "sex", "lab", "smoking", "site", "ward", "region"]
# A column that no fit uses, and that must go nowhere.
SECRET = "Patient Name"
BORN = pd.Timestamp("1940-01-01")
_VISITS_AND_DEATH = ("first", "last", "entry", "death", "linked")
# Each form, and another basis for it. `age` is 50 + 10 x.
FORMS = {
    "linear": ("x + sex", "age + C(sex, contr.treatment('male'))"),
    "spline": (
        "bs(x, knots=[0], lower_bound=-6, upper_bound=6) + sex",
        "bs(age, knots=[50], lower_bound=-10, upper_bound=110) + C(sex, contr.sum)",
    ),
    "cubic": ("age + I(age**2) + I(age**3) + sex", "poly(x, 3) + sex"),
    "interaction": ("sex + age:sex", "x * C(sex, contr.treatment('male'))"),
    "smooth": ("s(x, k=5) + sex", "s(age, k=5) + C(sex, contr.sum)"),
    "own predictor": ("x + sex", "age + C(sex, contr.treatment('male'))"),
    "own hazard": ("x + sex", "age + C(sex, contr.treatment('male'))"),
}
TERMS = {
    "blanks": {"number": "lab", "category": "smoking"},
    "strata": {"one": "strata(ward)", "two": "strata(ward, region)"},
    "groups": {True: "(1 | site)"},
}


def restated(data):
    """The formula as a user would write it in PyMC, under names of their own."""
    eta = data.covariates @ pm.Normal("b", 0, np.minimum(2.5 / data.scale, 2), dims="term")
    if "site" in data.groups:
        eta += pm.HalfNormal("spread") * pm.Normal("z", dims="site")[data.groups["site"]]
    return eta


def restated_hazard(data):
    eta, baseline = restated(data), dc.bayes.spline_baseline(data)
    return lambda t: pm.math.exp(baseline.log_cumulative(t) + eta)


@dataclass(frozen=True, eq=False)
class Analysis:
    """`noise` is a relative error in each time, and `prefix` goes before each name of a level."""

    case: dict
    people: pd.DataFrame
    basis: int = 0
    noise: float = 0.0
    prefix: str = ""

    def but(self, people=None, **changes):
        """With other patients, options or ways of writing them."""
        case = self.case | {name: changes.pop(name) for name in self.case if name in changes}
        return replace(self, case=case, people=self.people if people is None else people, **changes)

    @property
    def is_posterior(self):
        return self.case["fit"].startswith("bayes")

    @property
    def is_sampled(self):
        return self.is_posterior or self.case["model"] == "risk"

    @property
    def is_illness_death(self):
        return self.case["model"] == "illness-death"

    @property
    def has_step_risks(self):
        """Whether a frequentist fit's risks with `smooth=False` are those of the NPMLE's steps."""
        return self.case["model"] == "transformation" and self.case["death"] != "after it"

    @property
    def predictor(self):
        """The user's own function as an argument, if there is one."""
        own = {
            "own predictor": {"predictor": restated},
            "own hazard": {"cumulative_hazard": restated_hazard},
        }
        return own.get(self.case["form"], {}) if self.is_posterior else {}

    @property
    def is_more_than_terms(self):
        """Whether it has no equation, and takes the codes by imputation."""
        return bool(self.predictor and (self.case["groups"] or self.case["form"] == "own hazard"))

    @property
    def charts(self):
        return self.people[self.people["reviewed"]]

    def at(self, years):
        """A time as it is asked of a fit."""
        return np.multiply(years, world.YEAR if self.case["times"] == "days" else 1)

    def covariates(self, people):
        rows = people[COVARIATES].assign(age=50 + 10 * people["x"])
        return rows.assign(**{k: self.prefix + rows[k] for k in ("site", "ward", "region")})

    @cached_property
    def table(self):
        case, people, rng = self.case, self.people, np.random.default_rng(0)
        rows = self.covariates(people).assign(**{"born": BORN, SECRET: "Alex Example"})
        rows = rows.join(people.filter(regex="^(chance|reviewed|risk.*)$"))

        def written(ages):
            ages = pd.Series(ages, people.index).where(np.isfinite)
            if case["times"] in ("years", "days"):
                return self.at(ages) * (1 + self.noise * rng.choice([-1, 0, 1], len(ages)))
            durations = pd.to_timedelta((ages * world.YEAR).round(), "D")
            return durations if case["times"] == "durations" else BORN + durations

        first, last, reviewed = people["first"], people["last"], people["reviewed"]
        rows = rows.assign(**{k: written(people[k]) for k in _VISITS_AND_DEATH})
        for name, known in {"onset": reviewed, "code": reviewed | True}.items():
            age = people[name]
            status = np.select([age <= first, age <= last], ["left", "exact"], "right")
            rows[f"{name}_time"] = written(age.clip(first, last).where(known))
            rows[f"{name}_status"] = pd.Series(status, people.index).where(known)
        onset, status = people["onset"].where(reviewed), rows["onset_status"]
        rows["onset"] = written(onset)
        if case["outcome"] == "sheet":
            words = status.map({"left": "before first visit", "right": "none"})
            rows["onset"] = rows["onset"].astype(object).mask(words.notna(), words)
        # A third of the onsets are known only to the half year.
        vague = (status == "exact") & (np.round(onset * world.YEAR) % 3 == 0)
        lower = onset.mask(vague, world.in_days((onset * 2) // 1 / 2)).clip(first, last)
        upper = onset.mask(vague, world.in_days((onset * 2) // 1 / 2 + 0.5)).clip(first, last)
        rows["lower"] = written(lower.mask(status == "left"))
        rows["upper"] = written(upper.mask(status == "right"))
        rows["mrn"] = (
            people.index + 10**15 if case["id"] == "number" else people.index.map("P{}".format)
        )
        return rows.set_axis(self._index(len(rows)))

    def _index(self, n):
        k = np.arange(n)
        return {
            "range": pd.RangeIndex(n),
            "repeated": pd.Index(k // 3),
            "multi": pd.MultiIndex.from_arrays([k % 7, k // 7], names=["batch", "row"]),
            "mixed": pd.Index([str(i // 2) if i % 2 else i // 2 for i in range(n)]),
        }[self.case["index"]]

    @property
    def roles(self):
        """The arguments of the cohort."""
        case = self.case
        needs_end = case["death"] == "after it" or (self.is_illness_death and not case["window"])
        outcomes = {
            "status": {"outcome": ("onset_time", "onset_status")},
            "bare": {"outcome": "onset", "labeled": "reviewed"},
            "sheet": {"outcome": "onset", "codes": {"before first visit": "left", "none": "right"}},
            "bounds": {"outcome": dc.Interval("lower", "upper")},
        }
        without_codes = case["model"] == "risk" and case["fit"] == "npmle"
        return dict(
            **outcomes[case["outcome"]],
            surrogates=None if without_codes else {"code": ("code_time", "code_status")},
            window=("first", "last") if case["window"] else None,
            label_probability=case["weights"] and "chance",
            origin="born" if case["times"] == "dates" else None,
            entry=case["entry"] and "entry",
            death=case["death"] and "death",
            deaths_known_until="linked" if needs_end else None,
            id=case["id"] and "mrn",
            labels={"ward": "Ward", "region": "Region"} if case["index"] != "range" else None,
            min_count=11 if case["id"] == "text" else None,
            time_unit="days" if case["times"] == "days" else None,
        )

    def cohort_of(self, table):
        return dc.Cohort(table, **self.roles)

    @cached_property
    def cohort(self):
        return self.cohort_of(self.table)

    @property
    def formula(self):
        more = [TERMS[name][self.case[name]] for name in TERMS if self.case[name]]
        return " + ".join([FORMS[self.case["form"]][self.basis], *more])

    def fit_to(self, cohort, formula, **options):
        case = self.case
        r = pm.Gamma.dist(4, 2) if case["r"] == "estimated" else case["r"]
        options = {"missing": "indicator" if case["blanks"] else "raise"} | options
        if self.is_illness_death:
            short = {"chains": 2, "draws": 300, "tune": 150, "target_accept": 0.8, "seed": 1}
            options = short | options if self.is_posterior else options
            method = case["fit"].replace("npmle", "mle")
            return dc.fit_illness_death(cohort, formula, method=method, **options)
        if case["model"] == "risk":
            return dc.fit_risk(cohort, formula, r, **options)
        if self.is_posterior:
            options |= {"semi_supervised": case["fit"] == "bayes-ssl", "seed": 1}
            options = {"chains": 2, "draws": 300, "tune": 300, "target_accept": 0.85} | options
            options = self.predictor | options
        if case["fit"] not in ("npmle", "ssl"):
            options["baseline"] = case["baseline"]
        return getattr(dc, f"fit_{case['fit'].removesuffix('-ssl')}")(cohort, formula, r, **options)

    @cached_property
    def fit(self):
        """A short run whose chains disagree is made again, as its warning advises."""
        fit = self.fit_to(self.cohort, self.formula)
        if self.is_posterior and "chains disagree" in str(fit):
            return self.fit_to(self.cohort, self.formula, target_accept=0.99, tune=600, draws=600)
        return fit

    @cached_property
    def typical(self):
        """A few patients well within the data, who were seen early."""
        rows = self.charts.sort_index().query("abs(x) < 1.2 and not abs(lab) > 1.2").head(8)
        return rows.assign(first=30.0)

    def risks(self, fit=None, **options):
        """Those of the typical patients, from 45 to 65."""
        fit, new = fit or self.fit, self.covariates(self.typical)
        return fit.predict_risk(new, self.at(65), event_free_at=self.at(45), **options)
