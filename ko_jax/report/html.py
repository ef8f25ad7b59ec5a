"""Results as HTML: a fragment for notebooks, and a page that needs no other file."""

from base64 import b64encode
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ko_jax.report import findings
from ko_jax.report.content import grid, one_line


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("ko_jax.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda content: b64encode(content).decode()
    for function in (grid, one_line, findings.axis, findings.numbers, findings.opens_a_predictor):
        templates.filters[function.__name__] = function
    return templates


def render(template: str, **content: Any) -> str:
    return _templates().get_template(f"{template}.html.j2").render(**content)
