"""The one decoder of text files: gzip, byte-order marks, UTF-16 and line endings."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from rpstream.errors import InputError

MAX_TEXT_CHARACTERS = 2**30
"""After decompression. A LIGO_LW bank of two million templates has about 600 million."""

MAX_EXPANSION = 200
"""Characters for each byte of a gzip file that is read whole. Real banks and spectra have under 10."""

MAX_LINE_CHARACTERS = 2**16
"""Of a table's row. XML and JSON may have all their text on one line."""

_GZIP_MAGIC = b"\x1f\x8b"
_SNIFFED_BYTES = 2**16
_CHUNK_CHARACTERS = 2**22
_ALWAYS_EXPANDED = 2**22  # characters, however small the file
_BYTES_A_CHARACTER = {"utf-16": 2, "utf-32": 4}
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}

log = logging.getLogger(__name__)


def read_text(path: Path, limit: int | None = None) -> str:
    """Return the whole text, with "\\n" for every line ending. An empty file gives "".

    `limit` is the most characters that this kind of file may have.
    """
    chunks, length, limit = [], 0, limit or MAX_TEXT_CHARACTERS
    too_long = InputError(f"{path}: the text is over the limit of {limit:,} characters")
    with open_text(path) as text:
        size = Path(path).stat().st_size
        if size > limit * _BYTES_A_CHARACTER.get(text.encoding[:6], 1):
            raise too_long
        while chunk := text.read(min(_CHUNK_CHARACTERS, limit + 1)):
            chunks.append(chunk)
            length += len(chunk)
            if length > limit:
                raise too_long
            if size and length > max(_ALWAYS_EXPANDED, MAX_EXPANSION * size):  # A pipe has no size.
                raise InputError(
                    f"{path}: it unpacks to over {MAX_EXPANSION} times its size; if it is sound, gunzip it"
                )
    # DOS programs end a file with Ctrl-Z.
    return "".join(chunks).removesuffix("\x1a")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Decode as `read_text` does, but a piece at a time."""
    with reading(path), ExitStack() as stack:
        file: io.BufferedReader[Any] = stack.enter_context(io.BufferedReader(io.FileIO(path), _SNIFFED_BYTES))
        if file.peek().startswith(_GZIP_MAGIC):
            file = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=file), _SNIFFED_BYTES))
        yield stack.enter_context(io.TextIOWrapper(file, encoding=_encoding(path, file.peek())))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to open, decompress or decode `path` into an `InputError`."""
    try:
        yield
    except EOFError as error:
        raise InputError(f"{path}: the gzip data are truncated") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip data are damaged: {error}") from error
    except UnicodeError as error:
        raise InputError(f"{path}: the text is damaged or mixes encodings; save it as UTF-8") from error
    except OSError as error:
        raise InputError(f"{path}: cannot read: {(error.strerror or one_line(error)).lower()}") from error


def one_line(error: BaseException) -> str:
    """A library's message, fit for quoting in ours."""
    return " ".join(str(error).split())[:200] or type(error).__name__


def _encoding(path: Path, opening: bytes) -> str:
    for marks, encoding in _MARKS.items():
        if opening.startswith(marks):
            return encoding
    if not _CONTROL_BYTE.search(opening):
        try:
            codecs.getincrementaldecoder("utf-8")().decode(opening)
        except UnicodeDecodeError:
            # Numbers and column names are ASCII, so the guess can only garble a comment or a path.
            log.info("%s: not UTF-8; reading it as Windows-1252", path)
            return "cp1252"
        return "utf-8"
    # In unmarked UTF-16, every second byte of mostly ASCII text is zero.
    for encoding, low, high in (
        ("utf-16-le", opening[::2], opening[1::2]),
        ("utf-16-be", opening[1::2], opening[::2]),
    ):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.01 * len(low):
            return encoding
    if opening.startswith((b"\x89HDF", b"IGWD")):
        raise InputError(f"{path}: it is HDF5 or GWF, gzipped or cut short, not text")
    raise InputError(f"{path}: it holds binary data of an unknown kind")
