"""The posterior as a fit. Summaries, predictions and checks need no PyMC."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, check_level
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import arviz
from bayes_dcssl.bayes.checks._replicates import run_checks
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.bayes.posterior._draws import Posterior
from bayes_dcssl.bayes.posterior._frailty import draw_latent
from bayes_dcssl.bayes.posterior._groups import (
    agreement_notes,
    covariance_root,
    effect_rows,
    plot_effects,
    spread_rows,
)
from bayes_dcssl.bayes.posterior._risk import posterior_risk, total_risk
from bayes_dcssl.bayes.posterior._trace import Trace, mixing, summarise
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import Estimate, SampleSummary
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.frequentist.curves._absolute import DeathModel
from bayes_dcssl.frequentist.curves._hazards import death_state
from bayes_dcssl.prediction._standardisation import Errors
from bayes_dcssl.prediction.baselines._basis import basis_state
from bayes_dcssl.results._fit import Fit, Parts, Query
from bayes_dcssl.results.journal._equation import Equation, along_smooth

# Values of the pointwise log-likelihood that are held at once: 400 MB.
_MOST_POINTWISE = 50_000_000
# Draws evaluated together, which bounds the temporary arrays at little cost in speed.
_DRAWS_AT_ONCE = 200
# Drawing frailties needs about ten arrays of (draws, patients), so it gets a tenth as many values.
_MOST_LATENT = _MOST_POINTWISE // 10
# With fewer draws, a 2.5% quantile would rest on under five of them.
_LEAST_LATENT_DRAWS = 200


class BayesFit(Fit):
    """The posterior. ``coef`` is its mean and ``se`` its standard deviation."""

    _kind = "bayes"

    def __init__(
        self,
        setting: SampleSummary,
        method: str,
        converged: bool,
        doubt: str | None,
        *,
        trace: Trace,
        bases: Bases,
        centre: Floats,
        patients: LabeledRows | None,
        deaths: Callable[[int], DeathModel | None],
        model: Any = None,
    ) -> None:
        self._setting, self._trace, self._make_death, self._model = setting, trace, deaths, model
        self._deaths: dict[int, DeathModel | None] = {}
        self._smooth: dict[int, Posterior] = {}
        self._posterior = posterior = self._read_posterior(bases, centre)
        centred = posterior.beta - posterior.beta.mean(axis=0)
        covariance = centred.T @ centred / (len(centred) - 1)
        super().__init__(
            Estimate(setting, method, posterior.beta.mean(axis=0), covariance, converged, doubt),
            patients,
        )

    @property
    def model(self) -> Any:
        """The ``pm.Model`` that was sampled."""
        if self._model is None:
            raise DataError("A saved fit does not hold its PyMC model. Remake it with build_model.")
        if isinstance(self._model, bytes):
            self._model = pickle.loads(self._model)
        return self._model

    def __getstate__(self) -> dict[str, Any]:
        """Without the cohort. The PyMC model needs cloudpickle, and is unpacked when asked for."""
        import cloudpickle

        model = self._model
        packed = model if isinstance(model, bytes | None) else cloudpickle.dumps(model)
        deaths = [self._death(k) for k in range(self._setting.encoder.n_strata)]
        return vars(self) | {"_model": packed, "_make_death": deaths.__getitem__}

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. The coefficients are ``beta``, with dimension ``term``.

        On the spline baseline it has the pointwise log-likelihood, up to 50 million values,
        unless the charts have weights.
        """
        if self._patients is None:
            return self._trace.inference_data()
        outcome = self._patients.outcome
        groups = {"observed_data": {"onset": np.column_stack([outcome.lower, outcome.upper])}}
        idata = self._trace.inference_data({"onset": ["patient", "bound"]}, **groups)
        small = len(self._posterior) * len(outcome) <= _MOST_POINTWISE
        if small and self._posterior.bases.is_spline and not self._patients.unequal:
            idata["log_likelihood"] = self._pointwise(1)["log_likelihood"]
        return idata

    def check(self, *, replicates: int = 500, seed: int | None = 0) -> Check:
        """Set the observed censoring against cohorts replicated from the posterior.

        Proportionality and the left-censored are tested too, as for a frequentist fit. If charts
        had unequal chances of review, those are the only checks, and the result says so.

        Parameters
        ----------
        replicates : int
        seed : int, optional
        """
        names = [(g.name, g.labels) for g in self._setting.encoder.groupings]
        return run_checks(
            self._posterior, self._labeled("check()"), list(self._terms), names, replicates, seed
        )

    def loo(self, **options: Any) -> Any:
        """Leave-one-out predictive accuracy from ``az.loo``, for ``az.compare``."""
        if not self._posterior.bases.is_spline:
            raise DataError(
                "Leave-one-out cannot be trusted on the step baseline: nearly every exact time "
                "has a jump of its own, which no other patient can predict. Fit with "
                "baseline='spline'."
            )
        if self._labeled("loo()").unequal:
            raise DataError(
                "Leave-one-out cannot honour label_probability: it would judge the model on charts "
                "that do not resemble the cohort. Compare fits with evaluate, which weights them."
            )
        size = len(self._posterior) * len(self._labeled("loo()").outcome)
        idata = self._pointwise(1 + size // _MOST_POINTWISE)
        return arviz().loo(idata, **({"pointwise": True} | options))

    def frailty(self, level: float = 0.95, *, seed: int | None = 0) -> pd.DataFrame:
        """The posterior of each labeled patient's frailty and Poisson count.

        The count runs up to the patient's own time: 1 if exact, 0 if right-censored, and at least
        1 otherwise. At r = 0 every frailty is 1.

        Returns
        -------
        pandas.DataFrame
            By patient, the mean, ``_sd``, ``_lower`` and ``_upper`` of ``frailty`` and ``count``.
        """
        check_level(level)
        patients, rng = self._labeled("frailty()"), np.random.default_rng(seed)
        outcome = patients.outcome
        draws = self._posterior.thin(max(_LEAST_LATENT_DRAWS, _MOST_LATENT // len(outcome)))
        eta = draws.eta(patients.covariates, patients.groups)
        bounds = [
            np.exp(draws.h(bound, outcome.stratum) + eta)
            for bound in (outcome.lower, outcome.upper)
        ]
        latent = draw_latent(bounds[0], bounds[1], draws.r[:, None], rng)
        table = {}
        for name, values in zip(["frailty", "count"], latent, strict=True):
            lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            table[name], table[f"{name}_sd"] = values.mean(axis=0), values.std(axis=0)
            table[f"{name}_lower"], table[f"{name}_upper"] = lower, upper
        return pd.DataFrame(table, patients.index)

    def plot_groups(
        self, group: str, term: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw each group's effect with its interval, ranked, and return the axes.

        Parameters
        ----------
        group : str
            A grouping column of the formula.
        term : str, optional
            One of the terms that vary by it. By default, the first.
        level : float
        ax : matplotlib.axes.Axes, optional
        """
        check_level(level)
        groupings = {g.name: g for g in self._setting.encoder.groupings}
        if not groupings:
            raise DataError(f"This fit has no group term. Add one, as in '... + (1 | {group})'.")
        check_choice("group", group, groupings)
        grouping = groupings[group]
        check_choice("term", term := grouping.terms[0] if term is None else term, grouping.terms)
        table = self._estimates(level).loc[effect_rows(grouping, [term])]
        scale = {0.0: "Log hazard ratio", 1.0: "Log odds ratio"}.get(
            -1 if self.r is None else self.r, "Effect"
        )
        of = "" if term == "Intercept" else f" of {term}"
        quantity = f"{scale}{of}, from the average ({100 * level:g}% interval)"
        return plot_effects(table.set_axis(grouping.labels), group, quantity, ax)

    def _pointwise(self, step: int) -> Any:
        """ArviZ data with the log-likelihood of every `step`-th draw."""
        trace, patients = self._trace, self._labeled("loo()")
        chains, draws = trace.statistics["diverging"].shape
        kept = np.arange(chains * draws).reshape(chains, draws)[:, ::step]
        pieces = np.array_split(kept.ravel(), 1 + kept.size // _DRAWS_AT_ONCE)
        values = np.vstack([self._posterior[piece].log_likelihood(patients) for piece in pieces])
        thinned = {name: x[:, ::step] for name, x in trace.draws.items()}
        return Trace(thinned, {}, trace.coords, trace.dims).inference_data(
            {"onset": ["patient"]}, log_likelihood={"onset": values.reshape(*kept.shape, -1)}
        )

    def _read_posterior(self, bases: Bases, centre: Floats) -> Posterior:
        trace, setting = self._trace, self._setting
        count = trace.statistics["diverging"].size
        if bases.is_spline:
            parts = [trace.pooled("intercept")[..., None], trace.pooled("slopes")]
            baseline = np.concatenate(parts, axis=-1).reshape(count, -1)
        else:
            baseline = trace.pooled("jumps")
        effects = []
        for grouping in setting.encoder.groupings:
            known, new = (trace.pooled(f"{grouping.name}_{part}") for part in ("effect", "new"))
            effects.append(np.concatenate([known, new[:, None]], axis=1))
        return Posterior(
            bases,
            centre,
            trace.pooled("beta") if len(centre) else np.empty((count, 0)),
            baseline,
            trace.pooled("r") if setting.r is None else np.full(count, setting.r),
            effects,
            [np.concatenate(covariance_root(trace, g)) for g in setting.encoder.groupings],
        )

    @cached_property
    def _summary_rows(self) -> dict[str, list[str]]:
        """By variable: the coefficients, r if it was estimated, the groups' SDs, their effects."""
        rows = {"beta": list(self._terms)} | ({"r": ["r"]} if self.r is None else {})
        groupings = self._setting.encoder.groupings
        for g in groupings:
            rows |= spread_rows(self._trace, g)
        for g in groupings:
            rows[f"{g.name}_effect"] = effect_rows(g, g.terms)
        return {name: labels for name, labels in rows.items() if labels}

    @cached_property
    def _diagnosed(self) -> Trace:
        return self._trace.with_diagnostics(self._summary_rows)

    def _estimates(self, level: float) -> pd.DataFrame:
        rows, count, trace = self._summary_rows, len(self._posterior), self._diagnosed
        draws = np.hstack(
            [np.empty((count, 0)), *(trace.pooled(n).reshape(count, -1) for n in rows)]
        )
        r_hat, ess = np.hstack([np.empty((2, 0)), *(trace.diagnostics[name] for name in rows)])
        index = pd.Index([x for n in rows for x in rows[n]], name="term")
        return summarise(draws, r_hat, ess, level).set_axis(index)

    def _combinations(self, weights: Floats, constants: Floats, level: float) -> pd.DataFrame:
        values = self._trace.draws["beta"] @ weights.T + constants
        r_hat, ess = mixing(values)
        return summarise(values.reshape(-1, len(weights)), r_hat, ess, level)

    def _notes(self, level: float) -> list[str]:
        groupings = self._setting.encoder.groupings
        n_effects = sum(len(g.levels) * len(g.terms) for g in groupings)
        table = self._estimates(level)
        others = table.iloc[len(self._coef) : len(table) - n_effects]
        notes = [
            f"{name} is {x.estimate:.3g} ({x.lower:.3g} to {x.upper:.3g})."
            for name, x in others.iterrows()
        ]
        notes += [note for g in groupings for note in agreement_notes(self._trace, g)]
        more = [f"summary() also has the {n_effects:,} group effects."] if n_effects else []
        return super()._notes(level) + notes + more

    def _jumps(self, stratum: int) -> Floats | None:
        bases = self._posterior.bases
        basis = bases.parts[stratum]
        return None if bases.is_spline else np.append(basis.times, basis.infinite_from)

    def _death(self, stratum: int) -> DeathModel | None:
        if stratum not in self._deaths:
            self._deaths[stratum] = self._make_death(stratum)
        return self._deaths[stratum]

    def _centre(self) -> Floats:
        return self._posterior.centre

    def _models(
        self, stratum: int, smooth: bool, counts_death: bool
    ) -> tuple[Posterior, DeathModel | None]:
        posterior = self._posterior.of_stratum(stratum)
        if smooth and stratum not in self._smooth:
            self._smooth[stratum] = posterior.smoothed(self._setting.spans[stratum].end)
        death = self._death(stratum) if counts_death else None
        return self._smooth[stratum] if smooth else posterior, death

    def _risk(self, stratum: int, rows: EncodedRows, query: Query) -> Floats:
        models = self._models(stratum, query.smooth, query.counts_death)
        return posterior_risk(*models, rows, query)

    def _errors_of_sums(self, populations: list[Parts], weights: Floats) -> Errors:
        # One new group keeps the draw that `predict_risk` gives it.
        everyone = [rows.groups for parts in populations for _, rows, _ in parts.values()]
        kept = [min(x.min(initial=-1) for x, _ in each) for each in zip(*everyone, strict=True)]

        def total(parts: Parts, own: Floats) -> Floats:
            out = np.zeros(1)
            for k, (places, rows, asked) in parts.items():
                pairs = zip(rows.groups, kept, strict=True)
                rows = replace(rows, groups=[(np.where(x == y, -1, x), z) for (x, z), y in pairs])
                models = self._models(k, asked.smooth, asked.counts_death)
                out = out + total_risk(*models, rows, asked, own[places])
            return out

        draws = np.array(list(map(total, populations, weights)))
        draws -= draws.mean(axis=2, keepdims=True)
        return Errors(draws / np.sqrt(draws.shape[2]), are_draws=True)

    def _equations(self, stratum: int, smooth: bool, counts_death: bool) -> dict[str, Equation]:
        posterior, death = self._models(stratum, smooth, counts_death)
        jumps, draws = None if smooth else self._jumps(stratum), posterior.for_prediction()
        span = self._setting.spans[stratum]
        first_entry = None if self._setting.n_idle is None else span.start
        onset = Equation(
            float(draws.r.mean()),
            self._coef,
            draws.centre,
            along_smooth(span.end) if jumps is None else jumps,
            partial(draws.typical_h, first_entry=first_entry),
            [effects[:, :-1].mean(axis=0) for effects in self._posterior.effects],
        )
        return {"onset": onset} | ({} if death is None else {"death": death.equation()})

    def _state(self, include_patients: bool) -> dict[str, Any]:
        trace = self._diagnosed  # saved with its diagnostics, which then read the same everywhere
        if include_patients:
            self._labeled("include_patients")
        bases = self._posterior.bases.parts
        return super()._state(include_patients) | {
            "trace": vars(trace if include_patients else trace.without_patients()),
            "bases": [basis_state(basis) for basis in bases],
            "centre": self._posterior.centre,
            "deaths": [death_state(self._death(k)) for k in range(len(bases))],
        }


def posterior_of(fit: BayesFit) -> Posterior:
    return fit._posterior
