"""Results as HTML: a fragment for notebooks, and a page that needs no other file."""

from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from ko_jax.report.content import Summary, grid, without_blank_columns


class Picture(NamedTuple):
    title: str
    svg: bytes
    caption: str


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("ko_jax.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["grid"] = lambda frame: grid(without_blank_columns(frame))
    templates.filters["base64"] = lambda content: b64encode(content).decode()
    return templates


def summary_html(summary: Summary) -> str:
    return _templates().get_template("summary.html.j2").render(summary=summary)


def page_html(
    title: str, summary: Summary, pictures: Sequence[Picture], methods: Sequence[str], references: Sequence[str]
) -> str:
    page = _templates().get_template("page.html.j2")
    return page.render(title=title, summary=summary, pictures=pictures, methods=methods, references=references)
