"""Walk the structures of a GWF file that has passed its checksum, in versions up to 8 of LIGO-T970130."""

import os
import struct
from typing import NamedTuple

_HEADER_BYTES, _STRUCTURE_HEAD, _LONGEST = 40, 14, 2**48
_FIRST_BYTES = 2**12  # of a structure, which hold all but its data
_READ_AT_ONCE = 2**14
_DICTIONARY_CLASS, _ELEMENT_CLASS = 1, 2


class Structure(NamedTuple):
    kind: str  # such as FrameH, FrProcData or FrVect
    pointer: tuple[int, int]  # its class and instance, by which others refer to it
    offset: int  # in the file, of its first field
    stop: int
    first_bytes: bytes  # from `offset` on
    order: str  # of bytes, as `struct` writes it


class Fields:
    """Reads a structure's fields one after another. Raises `struct.error` beyond the bytes given."""

    def __init__(self, content: bytes, order: str, at: int = 0) -> None:
        self.at, self._content, self._order = at, content, order

    def numbers(self, layout: str) -> tuple:
        values = struct.unpack_from(self._order + layout, self._content, self.at)
        self.at += struct.calcsize(self._order + layout)
        return values

    def string(self) -> str:
        (length,) = self.numbers("H")
        self.at += length
        return self._content[self.at - length : self.at].rstrip(b"\0").decode(errors="replace")


def structures(descriptor: int) -> list[Structure]:
    """In the file's order, without its dictionary. A later version gives none."""
    window, window_at = os.pread(descriptor, _READ_AT_ONCE, 0), 0
    version, order = window[5], "<" if window[12] == 0x34 else ">"
    head = struct.Struct(order + ("QxBI" if version == 8 else "QHI")).unpack_from
    found, kinds, at = list[Structure](), dict[int, str](), _HEADER_BYTES
    while version <= 8:
        if at + _FIRST_BYTES > window_at + _READ_AT_ONCE:
            window, window_at = os.pread(descriptor, _READ_AT_ONCE, at), at
        if (body := at - window_at + _STRUCTURE_HEAD) >= len(window):
            break
        length, number, instance = head(window, at - window_at)
        if not _STRUCTURE_HEAD < length <= _LONGEST:
            break
        if number == _DICTIONARY_CLASS:
            fields = Fields(window, order, body)
            try:
                name = fields.string()
                kinds[fields.numbers("H")[0]] = name
            except struct.error:
                pass
        elif number != _ELEMENT_CLASS and number in kinds:
            first_bytes = window[body : body + min(length, _FIRST_BYTES) - _STRUCTURE_HEAD]
            found.append(
                Structure(kinds[number], (number, instance), at + _STRUCTURE_HEAD, at + length, first_bytes, order)
            )
        at += length
    return found
