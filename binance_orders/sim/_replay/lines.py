"""The lines of a file as it was saved: plain, gzip or zip, in UTF-8 or UTF-16, whole or cut off."""

from __future__ import annotations

import codecs
import gzip
import io
import struct
import zipfile
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO

from binance_orders.errors import ConfigurationError

_CHUNK, _LONGEST_LINE = 1 << 16, 1 << 22


class Lines:
    """Read a piece at a time. `name` is that of the file in a zip. `cut_off` is set when the end is reached."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.name
        self.cut_off = False
        self.bytes_read = 0

    def read(self) -> Generator[str, None, None]:
        """Each line, with its newline if it has one."""
        decoder, rest = None, ""
        try:
            with self.path.open("rb") as file:
                for chunk in self._chunks(file):
                    self.bytes_read = file.tell() if file.seekable() else 0
                    decoder = decoder or io.IncrementalNewlineDecoder(_decoder(chunk), translate=True)
                    *lines, rest = (rest + decoder.decode(chunk)).split("\n")
                    yield from (f"{it}\n" for it in lines)
                    if len(rest) > _LONGEST_LINE:
                        raise ConfigurationError(
                            f"cannot replay {self.path}: a line is over the limit of {_LONGEST_LINE:,} characters"
                        )
        except ConfigurationError:
            raise
        except EOFError:
            self.cut_off = True
        except Exception as error:  # each way of packing has errors of its own
            cause = getattr(error, "strerror", None) or error
            raise ConfigurationError(f"cannot read {self.path}: {cause}") from None
        if rest:
            yield rest

    def _chunks(self, file: io.BufferedReader) -> Iterator[bytes]:
        magic = file.peek(4)[:4]
        if magic.startswith(b"\x1f\x8b"):
            with gzip.open(file) as unpacked:
                yield from iter(lambda: unpacked.read1(_CHUNK), b"")
        elif magic != b"PK\x03\x04":
            yield from iter(lambda: file.read(_CHUNK), b"")
        elif zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                names = [it for it in archive.namelist() if not it.startswith("__MACOSX") and it[-1:] != "/"]
                if len(names) != 1:
                    raise ConfigurationError(
                        f"{self.path} must hold one CSV file, and holds {len(names)} files"
                    )
                self.name = Path(names[0]).name
                with archive.open(names[0]) as member:
                    yield from iter(lambda: member.read(_CHUNK), b"")
        else:
            yield from _start_of_zip(file)
            raise EOFError


def _start_of_zip(file: IO[bytes]) -> Iterator[bytes]:
    """A zip's index is at its end, so `zipfile` cannot open one that is cut off."""
    file.seek(0)
    method, name_size, extra_size = struct.unpack("<8xH16xHH", file.read(30).ljust(30))
    file.seek(name_size + extra_size, io.SEEK_CUR)
    inflate = zlib.decompressobj(-zlib.MAX_WBITS)
    while not inflate.eof and (chunk := file.read(_CHUNK // 16)):
        yield inflate.decompress(chunk) if method else chunk


def _decoder(start: bytes) -> codecs.IncrementalDecoder:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in start[:2]:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return codecs.getincrementaldecoder(encoding)("replace")
