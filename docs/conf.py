"""The manual as a site, for `make docs`. Its menu is read from index.md, so the order stands there alone."""

import dataclasses
import importlib.metadata
import re
from typing import Any

from sphinx.application import Sphinx

import planners
import planners.rl
import restore_env

project = html_title = "restore-env"
release = importlib.metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
html_theme, html_show_copyright, html_copy_source = "furo", False, False
html_show_search_summary = False  # a browser fetches none from a folder
html_static_path = html_css_files = ["site.css"]
default_role = "literal"
autodoc_default_options = {"members": True, "undoc-members": True, "exclude-members": "model_config"}
autodoc_member_order, autodoc_preserve_defaults, autodoc_inherit_docstrings = "bysource", True, False
python_use_unqualified_type_names, python_maximum_signature_line_length = True, 90
toc_object_entries_show_parents = "hide"
suppress_warnings = ["misc.highlighting_failure", "ref.python"]

for lazy in (planners, planners.rl):
    vars(lazy).update({name: getattr(lazy, name) for name in lazy.__all__})


def add_menu(_: Sphinx, page: str, source: list[str]) -> None:
    for part in source[0].split("\n## ")[1:] if page == "index" else ():
        pages = "\n".join(re.findall(r"^\| \[[^]]*\]\(([\w-]+)\.md\)", part, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n\n{pages}\n```\n"


def is_repeated(app: Sphinx, what: str, name: str, item: object, skip: bool, _: object) -> bool:
    """A name that `restore_env` has too is shown there alone, and a record's keys in its signature alone."""
    module, owner = app.env.current_document.autodoc_module, app.env.current_document.autodoc_class
    if what == "class":
        return skip or name in getattr(getattr(importlib.import_module(module), owner, None), "model_fields", ())
    return skip or (module != "restore_env" and name in restore_env.__all__ and getattr(restore_env, name) is item)


def keys_alone(_: Sphinx, what: str, __: str, item: Any, *___: object) -> tuple[str, None] | None:
    """A record's keys and defaults say more than their types, which hold its validators. A dataclass lists its own."""
    if what == "class" and dataclasses.is_dataclass(item):
        return f"(*, {', '.join(x.name for x in dataclasses.fields(item))})", None
    if what != "class" or not getattr(item, "model_fields", None):
        return None
    keys = (key if x.is_required() else f"{key}={x.get_default()!r}" for key, x in item.model_fields.items())
    return f"(*, {', '.join(keys)})", None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", is_repeated)
    app.connect("autodoc-process-signature", keys_alone)
    app.connect("source-read", add_menu)
