"""The rank of a trigger in its own detector, as a function of the table and the model."""

import numpy as np
from numpy.typing import NDArray

from rpstream.model import SignalTests
from rpstream.ranking.triggers import FLAGS, NO_TRIGGERS, Columns


def clean_snr(triggers: Columns, model: SignalTests) -> NDArray[np.float32]:
    """The SNR that the signal tests leave. In Gaussian noise, it would be as rare as the trigger is in real noise.

        clean_snr² = min(consistent, against_glitches) / variance - 2 ln(idq_odds, where iDQ flags it)

    The χ² and a fitted glitch both say that something else fits better, so only the worse of the two counts. Up to
    `usual_variance` the variance is partly scatter, and is raised to the power `variance_weight`.
    """
    squared = np.minimum(_consistent(triggers, model), _against_glitches(triggers, model))
    variance = triggers["variance"]
    squared /= variance / np.minimum(variance, model.usual_variance) ** (1 - model.variance_weight)
    squared -= np.float32(2 * np.log(model.idq_odds)) * (triggers["flags"] & FLAGS["idq"] > 0)
    return _root(squared)


def ranking_snr(clean: NDArray[np.float32], log_weights: NDArray[np.float32]) -> NDArray[np.float32]:
    """ranking_snr² = clean_snr² + 2 log_weight,  with each trigger's own template's `log_weights`."""
    return _root(clean**2 + 2 * log_weights)


def with_all_features(triggers: Columns, log_weights: NDArray[np.float32]) -> Columns:
    """The table's columns alone. Those that earlier releases did not make are filled in.

    Whatever such a release took from a trigger's rank is put down to a glitch that it cannot compete with.
    """
    if "leakage" not in triggers:
        snr, rank = triggers["snr"], triggers.get("ranking_snr")
        left = triggers["reweighted_snr"] if rank is None else _root(rank**2 - 2 * log_weights[triggers["template_id"]])
        defaults = {name: np.zeros(len(snr), column.dtype) for name, column in NO_TRIGGERS.items()}
        defaults["variance"] += 1
        defaults["leakage"] = defaults["louder_leakage"] = np.maximum(snr - left, 0)
        triggers = defaults | triggers
    return {name: triggers[name].astype(column.dtype, copy=False) for name, column in NO_TRIGGERS.items()}


def _consistent(triggers: Columns, model: SignalTests) -> NDArray:
    """SNR² less `chisq_weight` of what reweighting takes. A χ² that no signal has leaves at most `glitch_level`."""
    squared = triggers["snr"] ** 2
    reweighted = squared - model.chisq_weight * (squared - triggers["reweighted_snr"] ** 2)
    return _in_doubt(reweighted, (np.maximum(triggers["chisq"] - 1, 0) / model.chisq_limit) ** 2, model)


def _against_glitches(triggers: Columns, model: SignalTests) -> NDArray:
    """SNR² in the best of four cases. With ρ the SNR less the louder glitches' leakage, and g the rival shape's SNR:

    beside:   (snr - leakage)²                                 the glitches are real, and so is the signal
    instead:  ρ² - 2 ln(1 + exp((g² - cost) / 2))              the template explains what the shape does, and more
    near:     instead + margin × g², up to `near_limit`        the shape fits a little better, as it may by mismatch
    alike:    merger_share × ρ², up to `merger_limit`          a heavy merger is hardly more than a shape

    A template can also beat each shape of a ragged glitch, and yet explain only part of it. So the second and the last
    case fall off with the excess of burst_snr² over ρ², on the scale of `burst_tolerance`.
    """
    snr, rival = triggers["snr"], triggers["glitch_snr"] ** 2
    beside = np.maximum(snr - triggers["leakage"], 0) ** 2
    if not rival.any():
        return beside
    squared = np.maximum(snr - triggers["louder_leakage"], 0) ** 2
    cut_margin = model.cut_margin * triggers["cut"]
    excess = np.maximum(triggers["burst_snr"] ** 2, rival) - squared

    cost = np.where(triggers["glitch_is_narrow"], np.float32(model.narrow_glitch_cost), model.broad_glitch_cost)
    instead = squared - 2 * np.logaddexp(0, (rival - cost) / 2)
    near = np.minimum(np.minimum(instead + (model.shape_margin + cut_margin) * rival, squared), model.near_limit)
    unexplained = np.maximum(excess - model.shape_margin * squared, 0) / model.burst_tolerance
    alike = np.minimum(model.merger_share * squared, model.merger_limit)
    alike *= np.exp(-np.maximum(excess - cut_margin * squared, 0) / model.burst_tolerance)
    best = np.maximum.reduce([beside, _in_doubt(np.maximum(instead, near), unexplained, model), alike])
    return np.where(rival > 0, best, beside)


def _in_doubt(squared_snr: NDArray, doubt: NDArray, model: SignalTests) -> NDArray:
    """What exceeds `glitch_level` is multiplied by exp(-doubt). So much is left because a signal may be odd too."""
    return np.minimum(squared_snr, model.glitch_level + (squared_snr - model.glitch_level) * np.exp(-doubt))


def _root(squares: NDArray) -> NDArray[np.float32]:
    return np.sqrt(np.fmax(squares, 0)).astype(np.float32)
