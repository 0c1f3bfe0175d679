"""Record the public surface of a release: ``python -m tests.released.make_surface NAME``.

Run it once for each release. The files of earlier releases never change.
"""

import inspect
import json
import sys
from enum import Enum
from pathlib import Path
from types import FunctionType

import pandas as pd
import pymc as pm
import typer

import bayes_dcssl as dc
from bayes_dcssl import cli, transformation

HERE = Path(__file__).parent


def parameters(function):
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def results():
    """One object of each kind that the functions return."""
    saved = HERE.parent / "report/saved/v1"
    fits = {n: dc.load(saved / f"{n}.dcssl") for n in ("npmle", "ssl", "ssl1", "map")}
    posterior = dc.load(saved / "bayes-jumps-patients.dcssl")
    cohort = dc.simulate(seed=0)
    data = dc.bayes.model_data(cohort, "z1")
    with pm.Model():
        baseline = dc.bayes.spline_baseline(data)
    study = dc.run_study(dc.simulate, lambda each: dc.fit_npmle(each, "z1"), 2)
    others = [posterior, posterior.check(replicates=200), cohort, data, baseline, study]
    others += [
        dc.evaluate(cohort, dc.fit_npmle(cohort, "z1"), 2),
        dc.choose_charts(cohort, "z1", 9),
    ]
    return {type(each).__name__: each for each in [*fits.values(), *others]}


def python_surface():
    """The parameters of each public callable, and None for every other public name."""
    modules = {"dc": dc, "dc.bayes": dc.bayes, "dc.transformation": transformation}
    objects = results()
    surface = {}
    for prefix, module in modules.items():
        for name in module.__all__:
            value = getattr(module, name)
            made_by_users = inspect.isclass(value) and name not in {*objects, "Fit", "WorkingModel"}
            if made_by_users and not issubclass(value, Exception):
                objects[name] = value
            signed = inspect.isfunction(value) or objects.get(name) is value
            surface[f"{prefix}.{name}"] = parameters(value) if signed else None
    for prefix, owner in objects.items():
        kind = owner if inspect.isclass(owner) else type(owner)
        inherited = dir(pd.DataFrame) if issubclass(kind, pd.DataFrame) else []
        for name in (name for name in dir(owner) if name not in inherited):
            if not name.startswith("_") or name in ("__getitem__", "__iter__", "__len__"):
                signed = isinstance(
                    inspect.getattr_static(owner, name, None), FunctionType | classmethod
                )
                surface[f"{prefix}.{name}"] = parameters(getattr(owner, name)) if signed else None
    return surface


def command_line_surface():
    root = typer.main.get_command(cli.app)
    return {
        name: {
            p.opts[0] if p.param_type_name == "option" else f"argument {i}": {
                "required": p.required,
                "default": str(p.default),
                "repeats": p.multiple,
                "flag": getattr(p, "is_flag", False),
                "choices": list(type(p.default)) if isinstance(p.default, Enum) else [],
            }
            for i, p in enumerate(command.params)
        }
        for name, command in {"": root, **root.commands}.items()
    }


if __name__ == "__main__":
    surface = {"python": python_surface(), "command line": command_line_surface()}
    with (HERE / f"{sys.argv[1]}.json").open("x", encoding="utf-8") as file:
        print(json.dumps(surface, indent=1), file=file)
