"""The options that meet, and a few seeded cases in which every pair of their values occurs.

The illness-death model and `fit_risk` have cases of their own, in which each meets every value
that it can take.

A new feature joins by adding its values here, what they mean to `world.py` and `analysis.py`, and
anything that must be true of it to `properties/`.
"""

import os
from itertools import combinations, product

import numpy as np

from bayes_dcssl.design import _capabilities as table

OWN = ["own predictor", "own hazard"]
OPTIONS = {
    "fit": ["npmle", "ssl", "map", "bayes", "bayes-ssl"],
    "r": [0, 1, "estimated"],
    "baseline": [None, "spline", "jumps"],
    "outcome": ["status", "bare", "sheet", "bounds"],
    "window": [True, False],
    "entry": [None, "first visit", "earlier"],
    "death": [None, "at the last visit", "after it"],
    "ending": ["at random", "soon after onset"],
    "weights": [None, "whole cohort", "charts alone"],
    "id": [None, "text", "number"],
    "index": ["range", "repeated", "multi", "mixed"],
    "times": ["years", "days", "dates", "durations"],
    "form": ["linear", "spline", "cubic", "interaction", "smooth", *OWN],
    "strata": [None, "one", "two"],
    "blanks": [None, "number", "category"],
    "groups": [False, True],
}
# The values that each of these models has no argument for.
NOT_FOR = {
    "illness-death": {
        "fit": ["map"],
        "r": [1, "estimated"],
        "baseline": ["jumps"],
        "death": [None],
        "form": OWN,
    },
    "risk": {
        "fit": ["map", "bayes", "bayes-ssl"],
        "r": ["estimated"],
        "baseline": ["spline", "jumps"],
        "form": OWN,
    },
}
# Another seed draws other cases and other patients: COMBINATIONS_SEED=3 pytest tests/combinations
SEED = int(os.environ.get("COMBINATIONS_SEED", 0))
TRIES = 12


def features_of(case):
    """A case, which may have only some of the options, as the table of refusals names it."""
    model, fit = case.get("model", "transformation"), case.get("fit", "")
    if model == "transformation" and not fit:  # a fit that can take these options
        is_bayes = case.get("form") in OWN or case.get("r") == "estimated"
        fit = "bayes" if is_bayes or case.get("baseline") else ""
    calls = {"transformation": f"fit_{fit.removesuffix('-ssl')}", "risk": "fit_risk"}
    present = {
        calls.get(model, "fit_illness_death"): True,
        table.POSTERIOR: fit.startswith("bayes"),
        table.ILLNESS_DEATH_ESTIMATE: model == "illness-death" and fit in ("npmle", "ssl"),
        table.WITH_CODES: fit == "bayes-ssl",
        "baseline='jumps'": case.get("baseline") == "jumps",
        table.POSITIVE_R: case.get("r") == 1,
        table.PRIOR_ON_R: case.get("r") == "estimated",
        table.OWN_HAZARD: case.get("form") == "own hazard",
        table.SMOOTHS: case.get("form") == "smooth",
        table.GROUPS: case.get("groups"),
        table.WEIGHTS: case.get("weights"),
        table.DEATHS: model != "illness-death" and case.get("death"),
        table.GAP_DEATHS: model != "illness-death" and case.get("death") == "after it",
    }
    return [name for name, value in present.items() if value]


def is_possible(case):
    """Whether the options exist together, and neither the fit nor its risks are refused."""

    def has(**values):
        return all(name in case and case[name] in each for name, each in values.items())

    return not (
        table.refusal(*features_of(case))
        or has(baseline=[None], fit=["map", "bayes", "bayes-ssl"])
        or has(form=OWN, fit=["npmle", "ssl", "map"])
        or has(form=OWN, baseline=[None])
        or has(baseline=[None], r=["estimated"])
        or has(baseline=["spline", "jumps"], fit=["npmle", "ssl"])
        or has(r=["estimated"], fit=["npmle", "ssl"])
        or has(outcome=["bare", "sheet"], window=[False])
        or any(has(**{k: x}) for k, x in NOT_FOR.get(case.get("model"), {}).items())
        or has(death=OPTIONS["death"][1:], window=[False], entry=[None, "earlier"])
    )


def pairs_of(case):
    return set(combinations(((name, case[name]) for name in OPTIONS if name in case), 2))


def every_pair():
    values = [[(name, value) for value in each] for name, each in OPTIONS.items()]
    pairs = (pair for two in combinations(values, 2) for pair in product(*two))
    return [pair for pair in pairs if is_possible(dict(pair))]


def draw_cases(seed):
    """Greedily: each case is the best of some tries at the pairs that have not yet occurred."""
    rng, pairs, cases = np.random.default_rng(seed), every_pair(), []
    wanted = set(pairs)

    def attempt(case):
        for name in rng.permutation([name for name in OPTIONS if name not in case]).tolist():
            tries = [case | {name: value} for value in OPTIONS[name]]
            if not (tries := [each for each in tries if is_possible(each)]):
                return {}
            case = max(tries, key=lambda each: len(pairs_of(each) & wanted) + rng.random())
        return case

    while wanted:
        first = dict(next(pair for pair in pairs if pair in wanted))
        best = max((attempt(first) for _ in range(TRIES)), key=lambda x: len(pairs_of(x) & wanted))
        cases.append({name: best[name] for name in OPTIONS} | {"model": "transformation"})
        wanted -= pairs_of(best)
    return cases


def values_for(model):
    values = ((name, value) for name, each in OPTIONS.items() for value in each)
    return {x for x in values if is_possible(dict([x], model=model))}


def cover_values(model, seed):
    """Greedily: each case is the best of many random ones at the values that have not occurred."""
    rng, wanted, cases, tries = np.random.default_rng(seed), values_for(model), [], []
    choices = {name: [x for x in OPTIONS[name] if (name, x) in wanted] for name in OPTIONS}
    while len(tries) < 100 * TRIES:
        case = {name: x[rng.integers(len(x))] for name, x in choices.items()} | {"model": model}
        tries += [case] * is_possible(case)
    while wanted:
        # A posterior is slow, so each kind has one case if that will do.
        done = {case["fit"] for case in cases} & {"bayes", "bayes-ssl"}
        quick = [x for x in tries if x["fit"] not in done and x.items() & wanted]
        cases.append(max(quick or tries, key=lambda case: len(case.items() & wanted)))
        wanted -= cases[-1].items()
    return cases


CASES = draw_cases(SEED) + [case for model in NOT_FOR for case in cover_values(model, SEED)]
