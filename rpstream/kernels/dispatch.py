"""Choose the instruction set that the C loops run with."""

import os

from rpstream.errors import InputError
from rpstream.kernels._loops import instruction_sets

VARIABLE = "RPSTREAM_SIMD"


def instruction_set() -> str:
    """The fastest that this processor has, unless the environment names another."""
    available = instruction_sets()
    chosen = os.environ.get(VARIABLE) or available[0]
    if chosen not in available:
        raise InputError(f"{VARIABLE}={chosen}: this processor runs {', '.join(available)}")
    return chosen
