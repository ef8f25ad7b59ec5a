"""A table as a Word document, ruled as journals ask: above and below the heading, and at the foot."""

import io
import re
from typing import Any

from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Cm, Emu, Pt

from ko_jax.report.content import Grid, Table, one_line
from ko_jax.report.paper import LONGEST_UNWRAPPED, typeset

LETTER, PADDING, MARGIN = Pt(4.8), Pt(12), Cm(2.5)


def _rule(row: Any, *sides: str) -> None:
    for cell in row.cells:
        borders = OxmlElement("w:tcBorders")
        borders.extend(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}) for side in sides)
        cell._tc.get_or_add_tcPr().append(borders)


def _widths(cells: Grid, section: Any) -> list[Emu]:
    """Long texts share what the other columns leave. A table that needs it turns the page on its side."""
    longest = cells.longest
    least = [PADDING + LETTER * (count if count <= LONGEST_UNWRAPPED else LONGEST_UNWRAPPED / 2) for count in longest]
    if sum(least) > section.page_width - 2 * MARGIN:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    spare, wrapped = section.page_width - 2 * MARGIN - sum(least), [count > LONGEST_UNWRAPPED for count in longest]
    if spare < 0 or not any(wrapped):
        return [Emu(round(width * (1 + min(spare, 0) / sum(least)))) for width in least]
    return [Emu(round(width + wraps * spare / sum(wrapped))) for width, wraps in zip(least, wrapped, strict=True)]


def document_bytes(table: Table) -> bytes:
    (cells, bold, note), document = typeset(table), Document()
    style, section = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", Pt(9)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(2)
    style.paragraph_format.line_spacing = 1
    section.left_margin = section.right_margin = MARGIN
    document.core_properties.author = document.core_properties.comments = ""
    title = document.add_paragraph().add_run(one_line(table.title))
    title.bold, title.font.size = True, Pt(11)
    body, widths = document.add_table(0, len(cells.header)), _widths(cells, section)
    body.autofit = False
    for column, width in zip(body.columns, widths, strict=True):
        column.width = width
    for texts, is_bold in zip([cells.header, *cells.rows], [False, *bold], strict=True):
        row = body.add_row()
        row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        for cell, text, name, right in zip(row.cells, texts, cells.header, cells.numeric, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if right else WD_ALIGN_PARAGRAPH.LEFT
            paragraph.add_run(re.sub(r"-(?=\d)", "−", text) if right else text).bold = is_bold and name == "Predictor"
    body.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    _rule(body.rows[0], "top", "bottom")
    if cells.rows:
        _rule(body.rows[-1], "bottom")
    if note:
        under = document.add_paragraph()
        under.add_run("Note. ").italic = True
        under.add_run(note)
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()
