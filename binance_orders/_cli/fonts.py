"""Titles for plots. Symbols can be Chinese, and matplotlib's own fonts would draw them as boxes."""

from __future__ import annotations

import contextlib
import importlib
import sys
from typing import Any


def set_title(axes: Any, text: str) -> None:
    """In an installed font that has its letters. If there is none, they are spelt out as Python would."""
    font = None if text.isascii() else _font_for(text)
    if font is None and not text.isascii():
        text = text.encode("ascii", "backslashreplace").decode()
        print(f"No installed font has the letters of {text}, so the plot spells them out.", file=sys.stderr)
    axes.set_title(text, parse_math=False, **({"fontproperties": font} if font else {}))


def _font_for(text: str) -> Any:
    fonts: Any = importlib.import_module("matplotlib.font_manager")
    for path in sorted(fonts.findSystemFonts()):  # its own list is as old as its cache
        with contextlib.suppress(OSError, RuntimeError):
            face = fonts.get_font(path)
            is_real = "lastresort" not in face.family_name.lower().replace(
                " ", ""
            )  # which has a box for each
            if is_real and face.scalable and all(face.get_char_index(ord(it)) for it in text):
                return fonts.FontProperties(fname=path, size="large")
    return None
