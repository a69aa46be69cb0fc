"""Rendering a template into one HTML file that needs no other."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from hypnotorch import __version__
from hypnotorch.evaluation.scores import HEADLINE, format_score
from hypnotorch.files import write_text

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("hypnotorch.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def to_png(figure: Figure) -> bytes:
    """Return a figure as a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def write_page(path: Path, template: str, **context: Any) -> None:
    """Fill a template, and write it."""
    write_text(path, _TEMPLATES.get_template(template).render(**context))


_TEMPLATES.filters["score"] = format_score
_TEMPLATES.filters["embedded"] = lambda png: (
    "data:image/png;base64," + base64.b64encode(png).decode()
)
_TEMPLATES.globals.update(version=__version__, headline=HEADLINE)
