"""The illness-death model: its bias, coverage, checks and speed, and `evaluate` with gaps."""

import timeit
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import bayes_dcssl as dc
from benchmarks._common import each_seed, hardware, joined, markdown, options, publish
from benchmarks._registry import ON_ONSET, Registry

SINCE, TIME = 65, 85
DESIGNS = [
    Registry(gap=0, ratio=1),
    Registry(),
    Registry(gap=2.5, ratio=5, leaving=0),
    Registry("Gompertz", gap=3, ratio=3, entry=True, intervals=True),
    Registry("a peak at 65", gap=3, ratio=1, code="poor"),
    Registry("steps", gap=2, ratio=5),
    Registry("constant", weights=True),
    Registry(code="useless"),
]
SITES = Registry(
    effects=((0.0, -0.9), (0.0, 0.9), (0.3, 0.0), (-0.3, 0.0), (0.2, 0.4), (-0.2, -0.4))
)
SHORT = {"chains": 2, "draws": 300, "tune": 150, "target_accept": 0.85, "cores": 1}


def errors(name: str, estimate: float, lower: float, upper: float, truth: float) -> dict:
    return {
        name: estimate - truth,
        f"{name} covers": lower < truth < upper,
        f"{name} width": upper - lower,
    }


def one_cohort(seed: int, design: Registry) -> list[dict]:
    cohort, truth, rows = design.draw(seed), design.truth(1, SINCE, TIME), []
    for method in ("mle", "ssl"):
        fit = dc.fit_illness_death(cohort, "z", method=method)
        risk = fit.predict_risk({"z": 1}, TIME, event_free_at=SINCE).iloc[0]
        states = fit.predict_states({"z": 1}, TIME, event_free_at=SINCE).iloc[0]
        row = errors("β", *fit.summary().loc["z", ["estimate", "lower", "upper"]], ON_ONSET)
        row |= errors("risk", *risk[["risk", "lower", "upper"]], truth["risk"])
        row |= errors("ill", *states[["ill", "ill_lower", "ill_upper"]], truth["ill"])
        row |= errors("ratio", *fit.mortality_ratio().iloc[0], design.ratio)
        rows.append(row | {"method": method})
    flagged = np.nan if seed % 2 else float(not fit.check().passed)
    return [x | {"flagged": flagged} for x in rows]


def accuracy(quick: bool) -> None:
    rows = []
    for design in DESIGNS:
        count = 6 if quick else 300 if design in DESIGNS[:3] else 150
        mean = each_seed(one_cohort, count, design).groupby("method").mean().astype(float)
        row = {"design": str(design), "cohorts": count}
        row |= {f"bias in {x}": joined(mean[x], 3) for x in ("risk", "β")}
        for x in ("risk", "β", "ill", "ratio"):
            row[f"coverage: {x}"] = joined(100 * mean[f"{x} covers"], 1)
        row["narrower"] = f"{mean.loc['mle', 'risk width'] / mean.loc['ssl', 'risk width']:.2f}"
        rows.append(row | {"`check()` fails": f"{100 * mean['flagged'].iloc[0]:.1f}"})
        print(rows[-1], flush=True)
    publish("illness-death", markdown(rows), "Half of the cohorts were checked.", quick=quick)


def other_risks(seed: int, design: Registry) -> list[dict]:
    cohort, truth = design.draw(seed, total=8_000), design.truth(1, SINCE, TIME)["risk"]
    fits = dc.fit_npmle(cohort, "z"), dc.fit_ssl(cohort, "z"), dc.fit_risk(cohort, "z")
    risks = (fit.predict_risk({"z": 1}, TIME, event_free_at=SINCE).iloc[0] for fit in fits)
    return [
        errors("risk", *risk[["risk", "lower", "upper"]], truth) | {"fit": k}
        for k, risk in enumerate(risks)
    ]


def other_fits(quick: bool) -> None:
    count, rows = 2 if quick else 40, []
    for design in DESIGNS[1], DESIGNS[2], Registry(gap=0, ratio=5):
        mean = each_seed(other_risks, count, design).groupby("fit").mean().astype(float)
        row = {"design": str(design), "bias": joined(mean["risk"], 3)}
        rows.append(row | {"coverage": joined(100 * mean["risk covers"], 1)})
    publish("other-fits", markdown(rows), f"{count} cohorts each.", quick=quick)


def one_posterior(seed: int) -> list[dict]:
    cohort, rows = SITES.draw(seed, 1_200, 10_000), []
    new = pd.DataFrame({"z": 1, "site": range(len(SITES.effects))})
    truths = [SITES.truth(1, SINCE, TIME, site)["risk"] for site in new["site"]]
    for method in ("bayes", "bayes-ssl"):
        fit = dc.fit_illness_death(cohort, "z + (1 | site)", method=method, seed=seed, **SHORT)
        table = fit.predict_risk(new, TIME, event_free_at=SINCE)[["risk", "lower", "upper"]]
        beta = errors("β", *fit.summary().loc["z", ["estimate", "lower", "upper"]], ON_ONSET)
        for site, own in enumerate(table.to_numpy()):
            rows.append(
                errors("risk", *own, truths[site]) | beta | {"method": method, "site": site}
            )
    return rows


def sites(quick: bool) -> None:
    count, rows = 2 if quick else 16, []
    truths = [SITES.truth(1, SINCE, TIME, site)["risk"] for site in (0, 1)]
    for method, runs in each_seed(one_posterior, count).groupby("method"):
        found = runs.groupby("site")["risk"].mean().head(2) + truths
        row = {"method": method, f"two sites' risks, truly {joined(truths, 3)}": joined(found, 3)}
        row |= {f"coverage: {x}": f"{100 * runs[f'{x} covers'].mean():.1f}" for x in ("risk", "β")}
        rows.append(row | {"width of a risk's interval": f"{runs['risk width'].mean():.3f}"})
    publish("illness-death-sites", markdown(rows), f"{count} cohorts.", quick=quick)


def with_true_risks(design: Registry, frame: pd.DataFrame) -> pd.DataFrame:
    """Each patient's risk within ten years of the first visit."""
    starts = np.arange(45, 81)
    curves = [[design.truth(z, x, x + 10)["risk"] for x in starts] for z in (0, 1)]
    risks = (np.interp(frame["first"], starts, each) for each in curves)
    return frame.assign(risk=np.choose(frame["z"].astype(int), list(risks)))


def one_evaluation(seed: int, design: Registry, auc: float) -> list[dict]:
    cohort, rows = design.cohort(with_true_risks(design, design.frame(seed))), []
    for codes in (False, True):
        result = dc.evaluate(
            cohort, "risk", within=10, event_free_at="first", semi_supervised=codes
        )
        table = result.table.set_index("metric")[["estimate", "lower", "upper"]]
        row = errors("AUC", *table.loc["auc"], auc)
        rows.append(
            row | errors("O/E", *table.loc["observed_over_expected"], 1.0) | {"codes": codes}
        )
    return rows


def evaluation(quick: bool) -> None:
    count, rows = 6 if quick else 120, []
    for design in DESIGNS[1], DESIGNS[2], replace(DESIGNS[3], entry=False, intervals=False):
        people = with_true_risks(design, design.frame(2**31, 1, 400_000)).query("onset > first")
        case = people["onset"] <= np.minimum(people["death"], people["first"] + 10)
        auc = (people["risk"].rank()[case].mean() - (case.sum() + 1) / 2) / np.sum(~case)
        mean = each_seed(one_evaluation, count, design, auc).groupby("codes").mean().astype(float)
        row = {"design": str(design)} | {f"bias in {x}": joined(mean[x], 3) for x in ("AUC", "O/E")}
        rows.append(
            row | {f"coverage: {x}": joined(100 * mean[f"{x} covers"], 1) for x in ("AUC", "O/E")}
        )
    publish("illness-death-evaluation", markdown(rows), f"{count} cohorts each.", quick=quick)


def seconds(call: Callable[..., Any], *arguments: Any) -> float:
    return min(timeit.repeat(lambda: call(*arguments), number=1, repeat=3))


def speed(quick: bool) -> None:
    formula, rows = "age + sex + race", []
    for size in (10_000, 100_000) if quick else (115_236, 1_152_360):
        cohort = dc.simulate("ehr", n_unlabeled=size - 1_613, mortality=1, death_gap=1, seed=0)
        own, usual = (seconds(fit, cohort, formula) for fit in (dc.fit_illness_death, dc.fit_ssl))
        row = {"patients": f"{size:,}", "`fit_illness_death`": f"{own:.2f} s"}
        rows.append(row | {"`fit_ssl`": f"{usual:.2f} s", "ratio": f"{own / usual:.1f}"})
    publish("illness-death-speed", markdown(rows), hardware(), quick=quick)


def paquid(path: str, quick: bool) -> None:
    rows = pd.read_csv(path, sep=r"\s+")
    rows = rows.assign(
        r=rows["r"].where(rows["dementia"] == 1), died=rows["t"].where(rows["death"] == 1)
    )
    cohort = dc.Cohort(rows, dc.Interval("l", "r"), entry="e", death="died", deaths_known_until="t")
    fit = dc.fit_illness_death(cohort, "certif + gender")
    row = {
        name: joined(own, 3)
        for name, own in fit.transitions["estimate"].groupby(level=0, sort=False)
    }
    risk = fit.predict_risk({"certif": 0, "gender": 0}, 90, event_free_at=70)["risk"].item()
    row = {"fit": "`fit_illness_death`"} | row | {"the onset's SEs": joined(fit.se, 3)}
    row |= {"risk from 70 to 90": f"{risk:.3f}"}
    peer = ["SmoothHazard, splines", "-0.498, -0.056", "0.129, 0.504", "-0.204, 0.645"]
    peer += ["0.207, 0.166", "0.423"]
    taken = seconds(dc.fit_illness_death, cohort, fit.formula)
    time = f"Ours takes {taken:.2f} s on {hardware()}"
    publish("paquid", markdown([row, dict(zip(row, peer, strict=True))]), time, quick=quick)


def main() -> None:
    parts = {each.__name__: each for each in (accuracy, other_fits, sites, evaluation, speed)}
    args = options(__doc__, only=f"one of {list(parts)}", paquid="SmoothHazard's Paq1000.txt")
    warnings.simplefilter("ignore", dc.DataWarning)
    if args.paquid:
        return paquid(args.paquid, args.quick)
    for name in [args.only] if args.only else [x for x in parts if x != "speed"]:
        parts[name](args.quick)


if __name__ == "__main__":
    main()
