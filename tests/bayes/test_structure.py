"""What the library makes of a predictor before any sampling."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl.bayes._build import specify
from bayes_dcssl.bayes._density import Density, _fingerprint, _with_constants_as_data
from tests.helpers import FORMULA, cohort_of, entered


@pytest.fixture
def rows(frame):
    stage = pd.Categorical.from_codes(frame.index % 3, ["low", "middle", "high"])
    return entered(frame).assign(site=frame.index % 4, stage=stage, visits=frame.index % 5)


def linear(data, sd=1.0):
    return data.covariates @ pm.Normal("b", 0, sd, dims="term")


def by_site(data):
    return pm.Normal("u", 0, pm.HalfNormal("sd"), dims="site")[data.groups["site"]]


def specified(cohort, formula, predictor, missing="raise"):
    options = {"knots": 3, "missing": missing, "predictor": predictor}
    return specify(cohort, formula, 0.5, "spline", False, None, **options)


def column(data, j=0):
    return data.covariates[:, j]


SITES = f"{FORMULA} + (1 | site)"
# The formula, the predictor, which terms have a coefficient, and whether it is linear in them.
SHAPES = {
    "linear": (FORMULA, linear, [1, 1], True),
    "an intercept of its own": (FORMULA, lambda d: linear(d) + pm.Normal("a"), [1, 1], True),
    "through encode": (
        FORMULA,
        lambda d: d.encode("z2 + z1") @ pm.Normal("b", shape=2),
        [1, 1],
        True,
    ),
    "fixed": (FORMULA, lambda d: d.covariates @ [0.5, -0.3], [1, 1], True),
    "a square": (FORMULA, lambda d: linear(d) + pm.Normal("c") * column(d) ** 2, [0, 1], False),
    "more terms": (
        "z1",
        lambda d: linear(d) + d.frame["z2"].to_numpy() * pm.Normal("c"),
        [1],
        False,
    ),
    "groups": (SITES, lambda d: linear(d) + by_site(d), [1, 1], True),
    "slopes that are not declared": (
        SITES,
        lambda d: linear(d) + by_site(d) * column(d),
        [1, 1],
        False,
    ),
    "slopes": (
        f"{FORMULA} + (1 + z1 | site)",
        lambda d: linear(d) + by_site(d) * column(d),
        [1, 1],
        True,
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_coefficients_and_linearity_are_found_whatever_the_names(rows, name):
    formula, predictor, has_coefficient, is_linear = SHAPES[name]
    structure = specified(cohort_of(rows), formula, predictor).structure
    assert structure.has_coefficient.tolist() == has_coefficient
    assert structure.predictor.is_linear == is_linear


def test_the_likelihood_has_the_weights_entry_and_strata_of_a_formula(rows):
    chance = np.where(rows["surrogate_status"] == "right", 0.2, 0.4)
    cohort = cohort_of(rows.assign(p=chance), entry="entry", label_probability="p")

    def uncentred(data):
        return data.encode(FORMULA) @ pm.Normal("beta", dims="term") + 3

    terms = []
    for predictor in (uncentred, None):
        model = specified(cohort, f"{FORMULA} + strata(clinic)", predictor).model
        parts = [model["onset"], model["review_design"]]
        logp = model.compile_logp(parts, sum=False, mode="FAST_COMPILE")
        terms.append(np.hstack(logp(model.initial_point() | {"beta": np.array([0.5, -0.3])})))
    assert_allclose(*terms)


def test_only_the_columns_that_it_reads_are_kept_and_they_keep_their_types(rows):
    seen = []

    def predictor(data):
        seen.append(data.frame)
        steps = pm.Normal("steps", shape=5)
        return steps[data.frame.stage.cat.codes.to_numpy()] + steps[data.frame["visits"].to_numpy()]

    spec = specified(cohort_of(rows), "1", predictor)
    encoder = spec.sample.encoder
    assert encoder.columns == ["stage", "visits"]
    new = encoder.encode(pd.DataFrame({"stage": ["high", "low"], "visits": [4.0, 1.0]}))
    spec.structure.predictor.graph(encoder, new)
    assert seen[-1]["stage"].cat.codes.tolist()[:2] == [2, 0]
    assert seen[-1]["visits"].dtype.kind == "i"


def test_encode_has_the_knots_and_levels_of_the_formula(rows):
    seen = {}

    def predictor(data):
        seen.setdefault(len(data), []).append(
            [data.encode(x) for x in ("bs(z1, df=5)", "0 + stage")]
        )
        return data.encode("z2")[:, 0] * pm.Normal("b")

    dc.build_model(cohort := cohort_of(rows), "1", predictor=predictor)
    spline, levels = seen[cohort.n_labeled][-1]
    usual = dc.bayes.model_data(cohort, "bs(z1, df=5)")
    assert_allclose(spline, usual.covariates + usual.centre, atol=1e-12)
    assert_allclose(levels, pd.get_dummies(usual.frame["stage"]))


@pytest.mark.parametrize(
    "read", [lambda d: d.encode("z2")[:, 0], lambda d: d.frame["z2"].to_numpy()]
)
def test_blanks_in_what_it_reads_are_refused_or_dropped(rows, read):
    cohort = cohort_of(rows.assign(z2=rows["z2"].mask(rows.index == 3)))

    def predictor(data):
        return linear(data) + read(data) * pm.Normal("c")

    for missing in ("raise", "indicator"):
        with pytest.raises(dc.DataError, match="'z2' is missing or infinite in row 3"):
            specified(cohort, "z1", predictor, missing)
    with pytest.warns(dc.DataWarning, match="Dropped 1 of 80"):
        assert len(specified(cohort, "z1", predictor, "drop").data.bounds) == 79


REFUSED = {
    "own row alone": lambda d: (column(d) - column(d).mean()) * pm.Normal("b") + linear_in(d),
    "mixes its rows": lambda d: (
        linear(d) + pm.Normal("u", shape=3)[pd.factorize(d.frame["stage"])[0]]
    ),
    "one value for each patient": lambda d: linear(d)[:80, None],
    "must return η": lambda d: None,
    "size of the function's 'e'": lambda d: linear(d) + pm.Normal("e", dims="patient"),
    "'k' is discrete": lambda d: linear(d) * pm.Bernoulli("k", 0.5),
    "'intercept' has the name": lambda d: linear(d) + pm.Normal("intercept"),
    r"\(1 \| site\)": lambda d: linear(d) + d.groups["site"],
    "not finite in rows": lambda d: linear(d) + pm.math.log(d.frame["visits"].to_numpy()),
    "means, ranges": lambda d: linear(d) + column(d) / column(d).max() * pm.Normal("c"),
    "must be a function": "z1",
}


def linear_in(data):
    return column(data, 1) * pm.Normal("c")


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_mislead_is_refused(rows, message):
    with pytest.raises(dc.DataError, match=message):
        dc.build_model(cohort_of(rows), FORMULA, predictor=REFUSED[message])


def test_options_that_cannot_hold_are_refused_by_name(rows):
    cohort = cohort_of(rows)
    with pytest.raises(dc.DataError, match="priors= is only for r .* not 'beta'"):
        dc.build_model(cohort, FORMULA, priors={"beta": pm.Normal.dist()}, predictor=linear)
    with pytest.raises(dc.DataError, match="correlated=True"):
        dc.build_model(cohort, FORMULA, correlated=True, predictor=linear)


def test_a_gaussian_process_needs_a_fixed_range(rows):
    def process(data, ends):
        x = np.r_[ends, data.frame["z1"].clip(-4, 4)][:, None]
        gp = pm.gp.HSGP(m=[5], c=1.5, cov_func=pm.gp.cov.ExpQuad(1, ls=1))
        return gp.prior("f", X=x)[len(ends) :]

    with pytest.raises(dc.DataError, match="mixes its rows"):
        dc.build_model(cohort_of(rows), "1", predictor=partial(process, ends=[]))
    assert (
        "f"
        in dc.build_model(cohort_of(rows), "1", predictor=partial(process, ends=[-4, 4])).named_vars
    )


def test_the_sampler_moves_a_coefficient_in_the_units_of_its_covariate(rows):
    cohort = cohort_of(rows.assign(income=60_000 + 20_000 * rows["z1"]))
    model = dc.build_model(
        cohort, "1", predictor=lambda d: d.encode("income") @ pm.Normal("b", 0, 5, shape=1)
    )
    assert Density(model).unit[0] == pytest.approx(1 / 20_000, rel=0.4)


def test_a_term_that_it_forgets_gets_a_warning(rows):
    with pytest.warns(dc.DataWarning, match="does not use 'z1', 'site'"):
        dc.build_model(cohort_of(rows), SITES, predictor=linear_in)


def test_other_data_and_other_numbers_in_the_priors_have_the_same_form(rows, paper):
    def form(cohort, formula, predictor):
        density = Density(specified(cohort, formula, predictor).model)
        return _fingerprint(*_with_constants_as_data(density._logp, density._values))[0]

    def laplace(data):
        return data.covariates @ pm.Laplace("b", 0, 1, dims="term")

    first = form(cohort_of(rows), f"{FORMULA} + stage", linear)
    assert first is not None
    assert first == form(paper, FORMULA, lambda data: linear(data, 0.3))
    assert first != form(paper, FORMULA, laplace)


def ring(count):
    return np.roll(np.eye(count, dtype=int), 1, 0) + np.roll(np.eye(count, dtype=int), -1, 0)


def spatial(data, count):
    return linear(data) + pm.ICAR("u", W=ring(count), dims="site")[data.groups["site"]]


def test_a_group_keeps_its_place_with_no_chart_and_a_declared_one_with_no_patient(rows):
    rows["site"] = rows["site"].mask(rows["status"].notna() & (rows["site"] == 1), 0)
    data = dc.bayes.model_data(cohort_of(rows), SITES)
    assert data.coords["site"] == [0, 1, 2, 3]
    assert data.groups["site"].tolist() == data.frame["site"].tolist()
    cohort = cohort_of(rows.astype({"site": pd.CategoricalDtype([3, 9, 2, 1, 0])}))
    data = dc.bayes.model_data(cohort, SITES)
    assert data.groups["site"].tolist() == data.frame["site"].cat.codes.tolist()
    assert dc.build_model(cohort, SITES).coords["site"] == (3, 9, 2, 1, 0)
    structure = specified(cohort, SITES, partial(spatial, count=5)).structure
    assert structure.predictor.is_linear
    assert structure.has_coefficient.all()


@pytest.mark.parametrize("count", [3, 5])
def test_a_length_that_is_not_its_dimensions_is_refused(rows, count):
    with pytest.raises(dc.DataError, match=f"'u' has {count} entries along 'site', which has 4"):
        dc.build_model(cohort_of(rows), SITES, predictor=partial(spatial, count=count))

    def by_hand(data):
        effect = pm.Deterministic("v", pm.Normal("u", shape=5) * 2, dims="site")
        return linear(data) + effect[data.groups["site"]]

    with pytest.raises(dc.DataError, match="'v' has 5 entries along 'site'"):
        dc.build_model(cohort_of(rows), SITES, predictor=by_hand)
    with pm.Model(coords={"site": range(4)}):
        pm.ICAR("u", W=ring(count), dims="site")
        with pytest.raises(dc.DataError, match="entries along 'site'"):
            dc.bayes.sample(seed=0)


def test_areas_that_pymc_would_get_wrong_are_refused(rows):
    def unnamed(data):
        return linear(data) + pm.ICAR("u", W=ring(5))[data.groups["site"]]

    def scaled(data):
        effect = pm.ICAR("u", W=ring(4), sigma=pm.HalfNormal("sd"), dims="site")
        return linear(data) + effect[data.groups["site"]]

    with pytest.raises(dc.DataError, match="'u' has 5 areas, and 'site' has 4"):
        dc.build_model(cohort_of(rows), SITES, predictor=unnamed)
    with pytest.raises(dc.DataError, match="ICAR with a random sigma"):
        dc.build_model(cohort_of(rows), SITES, predictor=scaled)
    named = rows.assign(site=(rows["site"] + 8).map("A{}".format))
    with pytest.raises(dc.DataError, match="sort as 'A10', 'A11', 'A8'"):
        dc.build_model(cohort_of(named), SITES, predictor=partial(spatial, count=4))


def test_unlabeled_rows_add_nothing_to_the_likelihood(rows):
    cohort, totals = cohort_of(rows, entry="entry"), []
    for unlabeled in (False, True):
        data = dc.bayes.model_data(cohort, f"{FORMULA} + strata(clinic)", unlabeled=unlabeled)
        with pm.Model(coords=data.coords) as model:
            eta, baseline = data.covariates @ [0.5, -0.3], dc.bayes.spline_baseline(data)
            dc.bayes.DoublyCensored("onset", eta, baseline, observed=data.bounds)
        totals.append(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    assert totals[0] == pytest.approx(totals[1])
    assert (~data.labeled).sum() == 160
    [code] = data.surrogates.values()
    assert np.array_equal(data.frame["status"].notna(), data.labeled)
    assert not np.isfinite(code[data.frame["surrogate_status"] == "right", 1]).any()
