"""HTML tables for notebooks. Every cell is escaped, and the page's own colours show through."""

import re
from collections.abc import Iterable, Sequence
from html import escape

_CELL = "padding:0.2em 0.7em;text-align:right;white-space:nowrap"
_RULE = "border-bottom:1px solid rgba(128,128,128,0.6)"
_MARK = "font-weight:bold;background:rgba(128,128,128,0.25)"
_NO_MATH = "tex2jax_ignore mathjax_ignore"  # MathJax 2 and 3


def table(
    caption: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    marked: int | None = None,
    notes: Sequence[str] = (),
) -> str:
    """Text between a caption and `notes`. `header` may be empty, and row `marked` stands out."""
    lines = [_row("th", header, _RULE)] if header else []
    lines += [_row("td", row, _MARK if i == marked else "") for i, row in enumerate(rows)]
    return (
        f'<div class="{_NO_MATH}" style="overflow-x:auto">'
        f'<div style="padding:0.2em 0">{_text(caption)}</div>'
        f'<table style="border-collapse:collapse;color:inherit;margin:0">{"".join(lines)}</table>'
        f"{''.join(f'<div>{_text(note)}</div>' for note in notes)}</div>"
    )


def _row(tag: str, cells: Sequence[str], style: str) -> str:
    body = "".join(f'<{tag} style="{_CELL};{style}">{_text(cell)}</{tag}>' for cell in cells)
    return f"<tr>{body}</tr>"


def _text(cell: str) -> str:
    """Where a front end strips our classes, the spans still keep it from pairing delimiters."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", escape(cell))
