"""Print the seconds that each of several fits takes: python python_peer.py FILE REPEATS PEER."""

import sys
import time

import pandas as pd


def lifelines(rows: pd.DataFrame) -> None:
    from lifelines import CoxPHFitter

    CoxPHFitter().fit(rows, "time", "event", formula=" + ".join(rows.columns[2:]))


def sksurv(rows: pd.DataFrame) -> None:
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    CoxPHSurvivalAnalysis().fit(rows.iloc[:, 2:], Surv.from_dataframe("event", "time", rows))


if __name__ == "__main__":
    fit, rows = {"lifelines": lifelines, "sksurv": sksurv}[sys.argv[3]], pd.read_csv(sys.argv[1])
    fit(rows.head(500))  # imports are not timed
    for _ in range(int(sys.argv[2])):
        start = time.perf_counter()
        fit(rows)
        print(time.perf_counter() - start)
