"""What every plot needs: a file that can be written, and a title that can be read."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import sys
from os import PathLike
from pathlib import Path
from typing import Any

from binance_orders.errors import ConfigurationError


def check_file(path: str | PathLike[str]) -> None:
    """Raise `ConfigurationError` if no plot could be written there."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ConfigurationError("a plot needs matplotlib: install the extra `plot`")
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ConfigurationError("a plot takes a file name that ends in .png, .svg or .pdf")


def set_title(axes: Any, text: str) -> None:
    """Symbols can be Chinese. If no installed font has their letters, they are spelt out as Python would."""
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
            # The Last Resort font has a box for every character.
            is_real = "lastresort" not in face.family_name.lower().replace(" ", "")
            if is_real and face.scalable and all(face.get_char_index(ord(it)) for it in text):
                return fonts.FontProperties(fname=path, size="large")
    return None
