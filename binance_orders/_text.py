"""Text from outside: reading it however it was saved, and showing it without obeying it."""

from __future__ import annotations

import codecs


def decoded(saved: bytes) -> str:
    """A small file's text, whether it is in UTF-8, UTF-16 or UTF-32, with a byte-order mark or without."""
    if saved.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return saved.decode("utf-32", "replace")
    if saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return saved.decode("utf-16", "replace")
    return saved.replace(b"\0", b"").decode("utf-8-sig", "replace")  # NULs: UTF-16 without its mark


def printable(text: str) -> str:
    """The text with escape codes, line breaks and invisible characters spelt out as Python would."""
    if text.isprintable():
        return text
    return "".join(it if it.isprintable() else it.encode("unicode_escape").decode() for it in text)
