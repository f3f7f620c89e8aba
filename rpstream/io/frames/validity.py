"""The `dataValid` flag of a GWF file's ADC channels, which LALFrame does not give (LIGO-T970130)."""

import struct
from collections.abc import Iterable
from contextlib import suppress

from rpstream.io.frames.structures import Fields, Structure


def invalid_channels(structures: Iterable[Structure]) -> set[tuple[int, str]]:
    """The frame number and the name of each that is flagged."""
    invalid, frame = set[tuple[int, str]](), -1
    for structure in structures:
        frame += structure.kind == "FrameH"
        if structure.kind == "FrAdcData":
            with suppress(struct.error):
                fields = Fields(structure.first_bytes, structure.order)
                name, _comment = fields.string(), fields.string()
                fields.numbers("3I2f")  # the group, number, bits, bias and slope
                fields.string()  # the units
                *_, is_invalid = fields.numbers("3dfH")  # after the rate, offset, frequency shift and phase
                invalid |= {(frame, name)} if is_invalid else set()
    return invalid
