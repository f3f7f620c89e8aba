"""What the tests of all the loops share."""

import numpy as np
import pytest

from rpstream.kernels._loops import instruction_sets


@pytest.fixture(scope="module", params=instruction_sets(), autouse=True)
def every_instruction_set(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RPSTREAM_SIMD", request.param)
        yield


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
