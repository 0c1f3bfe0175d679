"""Formulas and saved fits beyond the limits are refused quickly, and in little memory."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_dcssl as dc
from tests.helpers import fit_trial, trial

LETTERS = "abcdfghijklmnopqrsuvwyz"
FORMULAS = [
    "(a+b+c+d+f+g+h+i+j+k)**10",
    "(a+b)**999999999999",
    "*".join(LETTERS),
    ":".join(f"C({name} > 0)" for name in LETTERS),
    "C(a):C(b):C(c)",
    "I(x + 9**9**9)",
    "I(x + 'a' * 99999999999)",
    "bs(x, df=200000)",
    "bs(x, degree=100000)",
    "poly(x, 10**9)",
    "cr(x, df=9**9)",
    ":".join(f"bs({name}, df=400)" for name in LETTERS),
    "I(" + "-" * 20_000 + "x)",
    "I(" + "+".join("x" * 5000) + ")",
    "x + " * 100_000 + "x",
]
CAPPED = """
import json, resource, sys, time
import numpy as np
import bayes_dcssl as dc
from tests.helpers import fit_trial, trial

formulas, paths = json.load(sys.stdin)
rows = trial().assign(**{name: np.arange(300.0) - 9 for name in "abcdfghijklmnopqrsuvwyz"})
fit_trial(rows, "bs(x, df=4)").predict_risk(rows, 5)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 200 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20,) * 2)
tasks = [(fit_trial, rows, formula) for formula in formulas]
tasks += [(lambda path: dc.load(path).predict_risk(rows, 5), path) for path in paths]
for function, *arguments in tasks:
    try:
        function(*arguments)
    except dc.DataError as error:
        print("MemoryError" if isinstance(error.__cause__, MemoryError) else "refused")
"""


def tampered(source, path, edit=lambda text: text, **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            content = members.get(name, old.read(name))
            new.writestr(name, edit(content.decode()) if name == "fit.json" else content)
    return str(path)


def npy(array, claimed=None):
    out = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array) | {"shape": claimed or array.shape}
    np.lib.format.write_array_header_1_0(out, header)
    return out.getvalue() + array.tobytes()


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_under_a_cap_on_memory_and_time(tmp_path):
    fit_trial(trial(), "x").save(source := tmp_path / "fit")
    paths = [
        tampered(source, tmp_path / str(i), lambda t, f=f: t.replace('la": "x"', f'la": "{f}"'))
        for i, f in enumerate(FORMULAS)
    ]
    again = json.dumps([{"__array__": "arrays/0.npy"}] * 1000)
    for name, edit, array in [
        ("repeats", lambda t: t.replace('"kind"', f'"x": {again}, "kind"'), npy(np.zeros(10**6))),
        ("bomb", str, npy(np.zeros(10**7))),
        ("claims", str, npy(np.zeros(1), (10**8,))),
    ]:
        paths.append(tampered(source, tmp_path / name, edit, **{"arrays/0.npy": array}))
    done = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input=json.dumps([FORMULAS, paths]),
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[1],
    )
    assert done.stdout.split() == ["refused"] * (len(FORMULAS) + len(paths)), done.stderr[-2000:]


def test_a_large_formula_of_real_use_fits():
    rng = np.random.default_rng(0)
    columns = {f"a_long_name_for_a_laboratory_value_{j}": rng.normal(size=3000) for j in range(500)}
    rows = trial(3000).join(pd.DataFrame(columns))
    assert len(fit_trial(rows, " + ".join(columns)).coef) == 500
    assert len(fit_trial(rows, f"({' + '.join(list(columns)[:10])})**3").coef) == 175
    with pytest.raises(dc.DataError, match="501 terms, and the limit is 500"):
        fit_trial(rows, " + ".join(["x", *columns]))
