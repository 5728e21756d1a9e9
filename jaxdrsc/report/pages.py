"""HTML pages that stand alone. Every value is escaped."""

from typing import Any

import jinja2

from jaxdrsc.report.drawing import data_uri

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["data_uri"] = data_uri


def render(template: str, **content: Any) -> str:
    return _TEMPLATES.get_template(template).render(**content)
