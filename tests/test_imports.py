import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import bayes_dcssl as dc

LAYERS = [
    "_support",
    "transformation",
    "numerics",
    "data",
    "io",
    "warehouse",
    "design",
    "prediction",
    "results",
    "frequentist",
    "bayes",
    "illness_death",
    "evaluation",
    "treatment",
    "review",
    "report",
    "cli",
]
PACKAGE = Path(dc.__file__).parent
SOURCES = {p.relative_to(PACKAGE): ast.parse(p.read_text("utf-8")) for p in PACKAGE.rglob("*.py")}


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
    upward = []
    for path, tree in SOURCES.items():
        if (layer := path.parts[0].removesuffix(".py")) in LAYERS:
            above = {f"bayes_dcssl.{each}" for each in LAYERS[LAYERS.index(layer) + 1 :]}
            for node in ast.walk(tree):
                if isinstance(node, ast.ImportFrom):
                    names = {".".join([*node.module.split("."), x.name][:2]) for x in node.names}
                    upward += [(path, name) for name in names & above]
    assert upward == []


def test_no_imports_form_a_cycle_even_inside_functions():
    names = {".".join(["bayes_dcssl", *x.with_suffix("").parts]): x for x in SOURCES}
    imported = {name: set() for name in names}
    for name, path in names.items():
        for node in ast.walk(SOURCES[path]):
            if isinstance(node, ast.ImportFrom):
                own = {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
                imported[name] |= own & names.keys()
    assert len(list(graphlib.TopologicalSorter(imported).static_order())) == len(names)


def test_there_is_one_level_of_folders():
    assert max(len(path.parts) for path in SOURCES) == 2


def test_no_module_uses_the_private_attributes_of_another():
    foreign = []
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        uses = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in uses if isinstance(node.ctx, ast.Store)}
        foreign += [
            (path, ast.unparse(node))
            for node in uses
            if re.match("_[^_]", node.attr)
            and node.attr not in own
            and ast.unparse(node.value) not in ("self", "super()")
        ]
    assert foreign == []


def test_every_public_name_is_documented():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    for module in (dc, dc.bayes):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__, name
            assert f"`{name}" in page or f".{name}" in page, name
