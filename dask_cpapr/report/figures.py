"""What all plots share: the figure, its colours, and users' text as Matplotlib can draw it."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path

from dask_cpapr.display import printable

BLUE, PALE_BLUE, GREY, PALE_GREY, ORANGE = "#1f5fa8", "#c5dbf3", "#6b7280", "#dcdfe4", "#c2570c"
_MOST_LETTERS = 200


class NotebookFigure(Figure):
    """A figure that shows in a notebook although pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def unframe(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, length=2.5)


class Lettering:
    """Fonts that between them draw `texts`, and the means to make one fit."""

    def __init__(self, texts: Iterable[object]) -> None:
        default = font_manager.FontProperties()
        self._families = list(default.get_family())
        letters = {letter for text in texts for letter in printable(text)} | {"…"}
        self._missing = letters - _drawn_by(font_manager.findfont(default), letters)
        installed = sorted(font_manager.fontManager.ttflist, key=lambda f: "Sans" not in f.name)
        for font in installed:
            # The last resort "draws" every letter, as a box.
            is_plain = (font.style, font.weight) == ("normal", 400) and "Resort" not in font.name
            if self._missing and is_plain and (found := _drawn_by(font.fname, self._missing)):
                self._families.append(font.name)
                self._missing -= found

    def style(self, size: float) -> dict[str, Any]:
        """Text properties under which a dollar sign is a dollar sign."""
        return {"family": self._families, "size": size, "parse_math": False, "usetex": False}

    def inches(self, text: object, size: float) -> float:
        font = font_manager.FontProperties(family=self._families, size=size)
        shown = self._spelled(text)[:_MOST_LETTERS]
        return text_to_path.get_text_width_height_descent(shown, font, ismath=False)[0] / 72

    def fitted(self, text: object, size: float, inches: float) -> str:
        """`text` as the fonts can draw it, shortened in the middle if it is too wide."""
        whole = shown = self._spelled(text)
        keep = min(len(whole), _MOST_LETTERS)
        while True:
            if keep < len(whole):
                tail = keep // 3
                shown = f"{whole[: keep - tail]}…{whole[len(whole) - tail :]}"
            width = self.inches(shown, size)
            if width <= inches or keep <= 1:
                return shown
            keep = min(keep - 1, int(keep * inches / width))

    def _spelled(self, text: object) -> str:
        """`text` with the code of each letter that no font has, rather than a box."""
        return "".join(ascii(c)[1:-1] if c in self._missing else c for c in printable(text))


def _drawn_by(path: str, letters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or only bitmaps
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}
