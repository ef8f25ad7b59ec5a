"""Results as HTML: a fragment for notebooks, and a page that needs no other file."""

from base64 import b64encode
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ko_jax.report import content, findings

TEMPLATES = Environment(
    loader=PackageLoader("ko_jax.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
FILTERS = (b64encode, content.grid, content.one_line, findings.axis, findings.numbers, findings.opens_a_predictor)
TEMPLATES.filters.update({function.__name__: function for function in FILTERS})


def render(template: str, **parts: Any) -> str:
    return TEMPLATES.get_template(f"{template}.html.j2").render(**parts)
