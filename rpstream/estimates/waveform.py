"""The waveform that estimates assume: the dominant mode of a binary with aligned spins and no tides."""

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray

APPROXIMANT = "IMRPhenomXAS"

LAST_FREQUENCY = 0.3
"""GMf/c³, well past the ringdown, at which the model ends."""

_FACE_ON = -np.sqrt(5 / (16 * np.pi))  # h₊ over the mode that LAL returns: half the spherical harmonic


def face_on(binaries: NDArray, frequencies: NDArray) -> NDArray[np.complex128]:
    """(n, frequency) h₊ at 1 Mpc, for (4, n) mass1, mass2, spin1z and spin2z.

    It calls LAL directly, as `bank.waveforms` would take longer to set each one up than LAL does to make it.
    """
    points = lal.CreateREAL8Vector(len(frequencies))
    points.data = frequencies
    make, distance, f_reference = lalsimulation.SimIMRPhenomXASFrequencySequence, 1e6 * lal.PC_SI, frequencies[0]
    strain = np.empty((binaries.shape[1], len(frequencies)), complex)
    for row, (mass1, mass2, spin1z, spin2z) in enumerate(binaries.T.tolist()):
        masses = mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI
        strain[row] = make(points, *masses, spin1z, spin2z, distance, 0.0, f_reference, None).data.data
    return strain * _FACE_ON
