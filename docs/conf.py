"""The site's settings. Its source is the whole checkout, so that links work as in a clone."""

from pathlib import Path
from typing import Any

import bayes_dcssl as dc
import bayes_dcssl.bayes
import bayes_dcssl.transformation

ROOT = Path(__file__).resolve().parents[1]
CONTENTS = {
    "Start here": ["study"],
    "Manual": [
        "data",
        "warehouse",
        "review",
        "answers",
        "chart-covariates",
        "fitting",
        "bayes",
        "risk",
        "treatment",
        "evaluation",
        "reporting",
        "extending",
        "models/README",
        "cli",
    ],
    "Notebooks": [f"notebooks/{path.stem}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))],
    "Reference": ["model", "findings", "limits", "api", "/CHANGELOG"],
    "For maintainers": [
        "contributing",
        "benchmarks/README",
        "benchmarks/stress",
        "benchmarks/speed",
    ],
}

project, release = "bayes-dcssl", dc.__version__
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "benchmarks/*.md",
    "docs/*.md",
    "docs/reference/*",
    "models/*.md",
    "notebooks/*.ipynb",
]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
html_title, html_static_path, html_css_files = project, ["site.css"], ["site.css"]
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "py:obj"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True


def write_reference(app: Any) -> None:
    """A page for each public name."""
    folder = ROOT / "docs/reference"
    folder.mkdir(exist_ok=True)
    for module in (dc, bayes_dcssl.bayes, bayes_dcssl.transformation):
        for name in set(module.__all__) - {"__version__", "bayes"}:
            path = f"{module.__name__}.{name}"
            title, directive = path.partition(".")[2], f".. autofunction:: {path}\n"
            if isinstance(thing := getattr(module, name), type):
                # A result comes from a function, so its constructor's arguments are not shown.
                hidden = "()" * (module is dc and "Parameters\n" not in thing.__doc__)
                directive = f".. autoclass:: {path}{hidden}\n   :members:\n"
                directive += "   :inherited-members:\n" * issubclass(thing, dc.Fit)
            text = f"{title}\n{'=' * len(title)}\n\n{directive}"
            (folder / f"{title}.rst").write_text(text, encoding="utf-8")


def add_contents(app: Any, page: str, source: list[str]) -> None:
    """The tables of contents, which would be clutter in the Markdown files themselves."""
    if page == root_doc:
        for caption, names in CONTENTS.items():
            pages = "\n".join(name if "/" in name else f"docs/{name}" for name in names)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif page == "docs/api":
        source[0] += "\n## Docstrings\n\n```{toctree}\n:glob:\n:titlesonly:\n\nreference/*\n```\n"


def setup(app: Any) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
