"""The `dataValid` flag of a GWF file's ADC channels, which LALFrame does not give (LIGO-T970130)."""

import os
import struct

_HEADER_BYTES, _RECORD_HEAD, _MOST_READ = 40, 14, 2**12
_DICTIONARY_CLASS = 1


def invalid_channels(descriptor: int) -> set[tuple[int, str]]:
    """The frame number and the name of each that is flagged, in a file that has passed its checksum."""
    header = os.pread(descriptor, _HEADER_BYTES, 0)
    version, order = header[5], "<" if header[12] == 0x34 else ">"
    invalid, kinds, frame, at = set[tuple[int, str]](), dict[int, str](), -1, _HEADER_BYTES
    while version <= 8 and len(record := os.pread(descriptor, _MOST_READ, at)) > _RECORD_HEAD:
        length, number = struct.unpack_from(order + ("QxB" if version == 8 else "QH"), record)
        if length <= _RECORD_HEAD or length > 2**48:
            break
        try:
            name, place = _string(record, _RECORD_HEAD, order)
            if number == _DICTIONARY_CLASS:
                kinds[struct.unpack_from(order + "H", record, place)[0]] = name
            frame += kinds.get(number) == "FrameH"
            if kinds.get(number) == "FrAdcData":
                # A comment, five 4-byte numbers, the units, three doubles and a float come before the flag.
                place = _string(record, _string(record, place, order)[1] + 20, order)[1] + 28
                invalid |= {(frame, name)} if struct.unpack_from(order + "H", record, place)[0] else set()
        except struct.error:  # Records of other kinds need not begin with a name.
            pass
        at += length
    return invalid


def _string(record: bytes, at: int, order: str) -> tuple[str, int]:
    """And where it ends."""
    stop = at + 2 + struct.unpack_from(order + "H", record, at)[0]
    return record[at + 2 : stop].rstrip(b"\0").decode(errors="replace"), stop
