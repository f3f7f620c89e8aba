"""A template's overlap with a shifted copy of itself, directly and in k dimensions (the Letter's Fig. S2)."""

import numpy as np
from scipy import signal

from rpstream.bank.templates import Bank
from rpstream.factors.projection import RandomProjection, block_correlations, sliding_correlations
from rpstream.noise.conditioning import RATE
from rpstream.studies.banks import F_LOW, Setup, analytic, design_matrix
from rpstream.studies.results import Result


def run(setup: Setup) -> Result:
    mass, seconds = (6, 8) if setup.full else (11, 2)
    template = analytic(np.asarray(design_matrix(Bank.of(mass, mass).resolved(F_LOW), seconds)))
    length = template.shape[1]
    shift = length // 2
    data = np.tile(np.roll(template[0].real, shift), 2)[:-1]  # Its windows are the circular shifts.
    direct = signal.correlate(data, template[0], "valid")
    result = Result(f"Overlap of a {mass} + {mass} template with itself {seconds / 2:g} s later; Ns = {length}")
    near = slice(shift - RATE // 8, shift + RATE // 8)
    times = np.arange(length)[near] / RATE
    for axes, divisor in zip(result.panels(*[("time (s)", "|overlap|")] * 2), (2, 8), strict=True):
        dimension = length // divisor
        # The block form folds in the energy of all the data, which here hold the template twice.
        forms = ("sliding", sliding_correlations, length, 2), ("block", block_correlations, len(data), 4)
        for name, correlations, span, energy in forms:
            series = correlations(template, data, RandomProjection("gaussian", span, dimension, setup.seed))[0]
            label = f"{name}, k = Ns/{divisor}"
            result.add(f"{label}: peak", abs(series[shift]), 1, "agrees with the direct one")
            result.add(f"{label}: rms error", np.std(series - direct), np.sqrt(energy / dimension))
            axes.plot(times, np.abs(series[near]), linewidth=0.6, label=label)
        axes.plot(times, np.abs(direct[near]), "k", linewidth=0.8, label="direct")
    return result
