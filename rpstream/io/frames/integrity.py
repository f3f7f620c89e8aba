"""Check a GWF file before the frame library sees it.

The library trusts the lengths and offsets that it reads, and reports a damaged channel as a missing one.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import deflate

from rpstream.errors import InputError
from rpstream.io.kinds import GWF_MAGIC

_VERSIONS = range(6, 10)
_FIRST_VERSION_WITH_CHECKSUM = 8
# Offsets into the file header (LIGO-T970130).
_VERSION_AT, _BYTE_ORDER_AT, _CHECKSUM_SCHEME_AT = 5, 12, 39
_HEADER_BYTES = 40
_END_RECORD_BYTES = 50
_CHECKSUM_BYTES = 4
_CHUNK_BYTES = 2**20
_MIRRORED_BYTES = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def require_intact(path: Path, descriptor: int, only_length: bool = False) -> bool:
    """Refuse the open file unless it is complete and, if it carries a checksum, matches it.

    Returns whether a checksum was matched.
    """
    size = os.fstat(descriptor).st_size
    header = os.pread(descriptor, _HEADER_BYTES, 0)
    if not header:
        raise InputError(f"{path}: the file is empty")
    if not GWF_MAGIC.startswith(header[: len(GWF_MAGIC)]):
        raise InputError(f"{path}: not a GWF frame file")
    truncated = InputError(f"{path}: the GWF file is truncated or still being written: it has no end record")
    if size < _HEADER_BYTES + _END_RECORD_BYTES:
        raise truncated
    if header[_VERSION_AT] not in _VERSIONS:
        raise InputError(f"{path}: GWF version {header[_VERSION_AT]} is not supported, or the file is damaged")

    order: Literal["little", "big"] = "little" if header[_BYTE_ORDER_AT] == 0x34 else "big"
    end_record = os.pread(descriptor, _END_RECORD_BYTES, size - _END_RECORD_BYTES)
    states_its_size = size.to_bytes(8, order) in end_record
    if only_length and states_its_size:
        return False
    if header[_VERSION_AT] >= _FIRST_VERSION_WITH_CHECKSUM and header[_CHECKSUM_SCHEME_AT]:
        covered = size - _CHECKSUM_BYTES
        chunks = (os.pread(descriptor, min(_CHUNK_BYTES, covered - at), at) for at in range(0, covered, _CHUNK_BYTES))
        if posix_checksum(chunks) == int.from_bytes(end_record[-_CHECKSUM_BYTES:], order):
            return True
        if states_its_size:
            raise InputError(f"{path}: the GWF file is damaged: its checksum does not match")
    if not states_its_size:
        raise truncated
    return False


def posix_checksum(chunks: Iterable[bytes]) -> int:
    """The CRC of `cksum`. That of zlib has the same polynomial, with the bits in the opposite order.

    >>> posix_checksum([b"1234", b"56789"])
    930766865
    """
    crc, length = 0xFFFFFFFF, 0
    for chunk in chunks:
        crc = deflate.crc32(bytearray(chunk).translate(_MIRRORED_BYTES), crc)  # `bytes` takes four times as long.
        length += len(chunk)
    suffix = length.to_bytes((length.bit_length() + 7) // 8, "little")
    crc = deflate.crc32(suffix.translate(_MIRRORED_BYTES), crc)
    return int(f"{crc:032b}"[::-1], 2)
