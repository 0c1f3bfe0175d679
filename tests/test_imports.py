import ast
import subprocess
import sys
from pathlib import Path

import bayes_dcssl as dc

LAYERS = ["data", "frequentist", "bayes", "report", "cli"]


def test_the_frequentist_side_and_saved_posteriors_need_no_pymc_or_matplotlib():
    code = f"""
import sys, bayes_dcssl as dc
cohort = dc.simulate(seed=1)
fit = dc.fit_ssl(cohort, "z1 + z2")
fit.predict_risk(cohort.frame.head(), [1])
dc.compare(fit, dc.load({str(Path(__file__).parent / "report/saved/v1/bayes.dcssl")!r}))
print([x for x in ("pymc", "pytensor", "arviz", "numba", "matplotlib") if x in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_imports_run_one_way():
    root, upward = Path(dc.__file__).parent, []
    for rank, layer in enumerate(LAYERS[:-1]):
        for path in (root / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_dcssl."):
                    upward += [(path.name, node.module)] * (
                        node.module.split(".")[1] in LAYERS[rank + 1 :]
                    )
    assert upward == []


def test_every_public_name_is_documented():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    for module in (dc, dc.bayes):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__, name
            assert f"`{name}" in page or f".{name}" in page, name
