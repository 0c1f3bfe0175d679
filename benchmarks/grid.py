"""The learned estimator, its tests and its risks over a grid of hard designs."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks import _forms
from benchmarks._cohorts import EFFECTS, FORMULA, ONSETS, TOTALS, Cell
from benchmarks._common import markdown, options, publish

CODES = ("useless", "poor", "good", "perfect", "biased")
METHODS = ("SL", "SSL3", "learned")
MAN = pd.DataFrame({"x": [0.0], "male": [1]})
# Risks by 50 and by 60, and from 55 to 60.
RISKS = [(50, None), (60, None), (60, 55)]
WORST = 5


def cells(squares: int) -> list[Cell]:
    """Each Latin square has every pair of charts, code and covariate, and five have every triple.

    The other factors are dealt out at random, in fixed shares.
    """
    rng, out = np.random.default_rng(0), []
    shares = {"onsets": list(ONSETS), "r": [0, 1], "wrong": [True, False, False, False]}
    shares |= dict.fromkeys(["intervals", "weights"], (True, False, False))
    for square in range(squares):
        dealt = {name: rng.permutation(np.resize(x, 25)).tolist() for name, x in shares.items()}
        for k, (i, j) in enumerate(itertools.product(range(5), repeat=2)):
            covariate = list(EFFECTS)[(i + j + 2 * square) % 5]
            others = {name: values[k] for name, values in dealt.items()}
            out.append(Cell(list(TOTALS)[i], CODES[j], covariate, **others))
    return out


def replicate(cell: Cell, truth: np.ndarray, seed: int) -> dict[str, Any] | None:
    """None if the labeled rows have no finite estimate, which the fit says."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = dc.fit_ssl(cell.draw(seed), FORMULA, cell.r)
        except dc.DataError:
            return None
        if not fit.converged:
            return None
        covered = np.full(len(RISKS), np.nan)
        for k, (time, since) in enumerate(() if cell.wrong else RISKS):
            risk = fit.predict_risk(MAN, time, event_free_at=since, smooth=True).iloc[0]
            if not risk["extrapolated"]:
                covered[k] = risk["lower"] <= cell.risk(time, since or 0) <= risk["upper"]
    return {
        "error": [fit[method].coef.to_numpy() - truth for method in METHODS],
        "se": [fit[method].se.to_numpy() for method in METHODS],
        "few": any("Few events" in str(each.message) for each in caught),
        "risk": covered,
    }


def measure(cell: Cell, place: int, replications: int) -> dict[str, Any]:
    """The cell's figures, each for the term or the risk at which it is worst."""
    truth, seeds = cell.truth(), range(place * replications, (place + 1) * replications)
    runs = list(filter(None, Parallel(-1)(delayed(replicate)(cell, truth, s) for s in seeds)))
    error, se, few, risk = (np.array([run[key] for run in runs]) for key in runs[0])
    squares = error**2
    rival = np.where(squares[:, 0].mean(0) < squares[:, 1].mean(0), squares[:, 0], squares[:, 1])
    ratio = squares[:, 2].mean(axis=0) / rival.mean(axis=0)
    noise = (squares[:, 2] - ratio * rival).std(axis=0) / rival.mean(axis=0) / np.sqrt(len(runs))
    row = {"cell": str(cell), "fits": len(runs), "judged": np.sum(~few)}
    row |= {"ratio": ratio.max(), "ratio_error": noise[ratio.argmax()]}
    if row["judged"] >= replications / 2:
        plain, _, learned = 100 * np.mean(np.abs(error[~few]) < 1.959964 * se[~few], axis=0)
        term = np.argmin(learned - np.minimum(plain, 93))
        row |= {"coverage": learned[term], "plain_coverage": plain[term]}
    return row | {"risk_coverage": np.nan if cell.wrong else 100 * np.nanmean(risk, axis=0).min()}


def report(table: pd.DataFrame, replications: int, quick: bool) -> None:
    def error(percent: pd.Series, count: pd.Series) -> pd.Series:
        return np.sqrt(percent * (100 - percent) / count)

    aim = table["plain_coverage"].clip(upper=93)
    shortfalls = {
        "squared error at most 1.05 of the better of SL's and SSL3's": (
            table["ratio"] - 1.05,
            table["ratio_error"],
            lambda row: f"{row.ratio:.2f} ± {row.ratio_error:.2f}",
        ),
        "coverage at least 93, or SL's if that is less": (
            aim - table["coverage"],
            error(aim, table["judged"]),
            lambda row: f"{row.coverage:.1f} (SL {row.plain_coverage:.1f})",
        ),
        "coverage of smooth risks at least 93": (
            93 - table["risk_coverage"],
            error(pd.Series(93, table.index), table["fits"]),
            lambda row: f"{row.risk_coverage:.1f}",
        ),
    }
    totals, worst = [], []
    for name, (short, noise, show) in shortfalls.items():
        middle = table.loc[short.dropna().sort_values().index[short.count() // 2]]
        totals.append(
            {"aim": name, "cells": short.count(), "middle cell": show(middle)}
            | {"short": (short > 0).sum(), "short by over 2 errors": (short > 2 * noise).sum()}
        )
        for place, row in enumerate(table.loc[short.nlargest(WORST).index].itertuples()):
            worst.append({"aim": "" if place else name, "worst cells": row.cell, "": show(row)})
    note = (
        f"{len(table)} cells of {replications:,} replications, less "
        f"{(replications - table['fits']).sum():,} in all whose labeled rows have no finite "
        f"estimate. A coverage has a Monte Carlo error of {np.sqrt(95 * 5 / replications):.1f}."
    )
    publish("grid", markdown(totals), markdown(worst), note, quick=quick)


def main() -> None:
    args = options(
        __doc__,
        squares="Latin squares of 25 cells: 2 by default, and 5 at most",
        only="'plain' for one term in x, or 'forms' for splines, polynomials and interactions",
    )
    replications = 10 if args.quick else 400
    if args.only != "plain":
        _forms.run(replications, args.quick)
    if args.only == "forms":
        return
    grid = cells(int(args.squares or 2))
    rows = []
    for place, cell in enumerate(grid[:: 10 if args.quick else 1]):
        rows.append(measure(cell, place, replications))
        print(*(f"{x:.3f}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
    table = pd.DataFrame(rows)
    if not args.quick:
        table.to_csv(Path(__file__).with_name("grid.csv"), index=False, float_format="%.3f")
    report(table, replications, args.quick)


if __name__ == "__main__":
    main()
