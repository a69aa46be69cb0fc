"""Rendering a template into one HTML file that needs no other."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from hypnotorch import __version__
from hypnotorch.evaluation.scores import HEADLINE, format_score
from hypnotorch.evaluation.statistics import statistic_title
from hypnotorch.files import write_text

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("hypnotorch.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **context: Any) -> str:
    """Return a template, filled."""
    return _TEMPLATES.get_template(template).render(**context)


def write_page(path: Path, template: str, **context: Any) -> None:
    """Fill a template, and write it."""
    write_text(path, render(template, **context))


_TEMPLATES.filters["statistic_title"] = statistic_title
_TEMPLATES.filters["score"] = format_score
_TEMPLATES.filters["embedded"] = lambda png: (
    "data:image/png;base64," + base64.b64encode(png).decode()
)
_TEMPLATES.globals.update(version=__version__, headline=HEADLINE)
