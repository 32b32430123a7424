"""What all figures and pages share: style, saving, and the HTML frame."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import jinja2
import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from experiments.report import FIGURE_MAKER
from experiments.terminal import plain
from restore_env.files import write_whole

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C564B", "#7F3FBF")
LIMIT, EVENT = "#B00020", "#6A1B9A"
_STYLE: Any = {
    "text.parse_math": False,  # a name such as $a_$ stays text
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.hashsalt": "restore-env",
}
_Arguments = ParamSpec("_Arguments")


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    @functools.wraps(draw)
    def in_style(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return draw(*arguments, **options)

    return in_style


def panels(count: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """A column of axes, each `height` inches tall."""
    figure = Figure(figsize=(10, 0.4 + count * height))
    return figure, list(figure.subplots(count, squeeze=False, **options)[:, 0])


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def save_figure(figure: Figure, stem: Path) -> str:
    """Write STEM.png and STEM.svg. Returns the picture as a data URL, for a page that stands alone."""
    made = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for label in figure.findobj(Text):  # a control character has no glyph, and is not allowed in SVG
            label.set_text(plain(label.get_text()))
        for kind, metadata in (("png", {"Software": FIGURE_MAKER}), ("svg", {"Creator": FIGURE_MAKER, "Date": None})):
            out = io.BytesIO()
            figure.savefig(out, format=kind, dpi=130, metadata=metadata)
            made[kind] = out.getvalue()
            write_whole(f"{stem}.{kind}", made[kind])
    return "data:image/png;base64," + base64.b64encode(made["png"]).decode()


def rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    return environment.get_template(template).render(**values)


def page_text(title: str, sections: list[dict[str, Any]]) -> str:
    """Each section has a `heading`, and any of `replay`, `text`, `link`, `table`, `notes`, `image` and `folded`."""
    return rendered("page.html", title=title, sections=sections)


def write_page(path: Path, title: str, sections: list[dict[str, Any]]) -> Path:
    write_whole(path, page_text(title, sections))
    return path
