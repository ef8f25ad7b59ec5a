"""Results as HTML: a fragment for notebooks, and a page that needs no other file."""

from base64 import b64encode
from functools import cache
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from ko_jax.report import findings
from ko_jax.report.content import Document, Summary, grid, one_line
from ko_jax.report.methods import references_in

if TYPE_CHECKING:
    from ko_jax.report.pages import Page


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


def summary_html(summary: Summary) -> str:
    return _templates().get_template("summary.html.j2").render(summary=summary)


def page_html(document: Document, page: "Page") -> str:
    summary = document.summary if page.has_summary_tables else document.summary._replace(tables=[])
    tables = [table for name, table in document.tables.items() if len(table.frame) and name != "checks"]
    template = _templates().get_template("page.html.j2")
    return template.render(summary=summary, tables=tables, references=references_in(page.methods), **page._asdict())
