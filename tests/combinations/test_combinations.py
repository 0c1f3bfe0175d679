"""Every property, in cases that hold every pair of options."""

import inspect
import os
from functools import lru_cache

import pytest

from tests.combinations import exports, world
from tests.combinations.analysis import Analysis
from tests.combinations.options import (
    CASES,
    NOT_FOR,
    SEED,
    every_pair,
    is_possible,
    pairs_of,
    values_for,
)
from tests.combinations.properties import dependence, errors, invariance, routes, truth

# COMBINATIONS_PART=1/2 takes every second case from case 1, so that two runs can share them.
PART, PARTS = map(int, os.environ.get("COMBINATIONS_PART", "0/1").split("/"))
# COMBINATIONS_STRIDE=4 holds each of those to its true risks and to every fourth other property.
STRIDE = int(os.environ.get("COMBINATIONS_STRIDE", 1))
PROPERTIES = [
    each
    for module in (truth, routes, invariance, errors, dependence, exports)
    for name, each in vars(module).items()
    if inspect.isfunction(each) and each.__module__ == module.__name__ and name[0] != "_"
]


@lru_cache(maxsize=1)
def analysis_of(k):
    people = world.draw_people(CASES[k], 3_000, [SEED, k])
    return Analysis(CASES[k], world.review(CASES[k], people, 900))


def test_every_pair_of_options_occurs():
    assert all(map(is_possible, CASES))
    assert set().union(*map(pairs_of, CASES)) >= set(every_pair())
    for model in NOT_FOR:
        own = [case.items() for case in CASES if case["model"] == model]
        assert set().union(*own) > values_for(model)


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
@pytest.mark.filterwarnings("ignore::bayes_dcssl.ConvergenceWarning")
@pytest.mark.parametrize(
    ("k", "holds"),
    [
        pytest.param(k, holds, id=f"case{k}-{CASES[k]['fit']}-{holds.__name__}")
        for k in range(PART, len(CASES), PARTS)
        for j, holds in enumerate(PROPERTIES)
        if holds is truth.the_fit_finds_the_true_risks or (k // PARTS + j) % STRIDE == 0
    ],
)
@pytest.mark.slow
def test_that(k, holds):
    print(CASES[k])
    holds(analysis_of(k))
