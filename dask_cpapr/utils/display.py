"""Formatting users' text, and sizes, so that they are safe to show in a terminal or a notebook."""

import re
from collections.abc import Iterable, Sequence
from html import escape

# Control characters, line separators and the marks that reverse the direction of text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """`text` with control characters written as escapes, so that a terminal shows them."""
    return _CONTROLS.sub(lambda found: ascii(found.group())[1:-1], str(text))


def shape_text(shape: Iterable[int]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def count_text(count: float) -> str:
    return f"{count:,.0f}" if count == int(count) or count >= 1000 else f"{count:.4g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def html_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table for notebooks, in which every cell stays text."""

    def line(tag: str, cells: Sequence[object]) -> str:
        opening = f'<{tag} style="text-align:left">'
        return f"<tr>{''.join(f'{opening}{escape(printable(c))}</{tag}>' for c in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    # The classes keep MathJax from reading a label's dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{escape(printable(caption))}</b></p>"
        f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table></div>"
    )


def events_text(events: float) -> str:
    """An expected number of events, which is rarely whole."""
    return f"{events:,.0f}" if 9.95 <= events < 1e15 else f"{events:.2g}"


def stability_text(stability: float) -> str:
    """Rounded down, so that no unstable component shows the score of a stable one."""
    return f"{int(100 * stability + 1e-9) / 100:.2f}"
