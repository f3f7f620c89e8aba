"""Find where strain has been filtered away. A PSD that is absurdly low there would draw all of a template's weight."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.noise.conditioning import Conditioning
from rpstream.noise.psd import Psd

_OCTAVE = 12  # cells
_NO_DETECTOR = np.log(1e-48)  # A filtered band goes below this PSD, and today's detectors do not.
_CLIFF, _SHOULDER = np.log(100), np.log(2)
_NOTCH_DEPTH, _WIDEST_NOTCH = np.log(30), 8  # cells. A wider dip is taken for a true fall of the noise.
_EXPENDABLE = 35  # Hz. Little is lost by leaving out all that lies below a stopped band this low.
_WALL_POWER, _WALL_HEIGHT = 24, 1e6


def walled(psd: Psd, f_low: float, f_high: float) -> Psd:
    """The PSD, rising steeply where there are no data. Its `band` and `notches` say where that is."""
    edges = np.geomspace(f_low, f_high, round(_OCTAVE * np.log2(f_high / f_low)) + 1)
    cells = np.split(np.log(psd.values), np.searchsorted(psd.frequencies, edges))[1:-1]
    levels = np.array([np.sort(cell)[len(cell) // 2] if len(cell) else np.inf for cell in cells])
    if not min(cell.min(initial=np.inf) for cell in cells) < _NO_DETECTOR:
        return psd
    without_lines = ndimage.grey_opening(levels, 3)
    expendable, latest, top = np.searchsorted(edges, (_EXPENDABLE, 100, 300))
    first = _first_cell(without_lines[:top], latest, expendable)
    if 0 < first < len(levels) - 1 and cells[first].min(initial=np.inf) < levels[first] - _SHOULDER:
        first += 1  # Its lower end is still on the cliff.
    last = _last_cell(levels, max(first, int(np.searchsorted(edges, 60))))
    psd = _walled_notches(psd, edges[first : last + 2], without_lines[first : last + 1])
    if (first, last) == (0, len(levels) - 1):
        return psd
    low, high, frequencies, values = float(edges[first]), float(edges[last + 1]), psd.frequencies, psd.values.copy()
    for cell, beyond, is_cut in (
        (first, low / frequencies, first > 0),
        (last, frequencies / high, last < len(levels) - 1),
    ):
        wall = np.exp(levels[cell]) * np.minimum(beyond**_WALL_POWER, _WALL_HEIGHT)
        values = np.where(is_cut & (beyond > 1), np.maximum(values, wall), values)
    return replace(psd, values=values, band=(low, high))


def _walled_notches(psd: Psd, edges: NDArray[np.float64], levels: NDArray[np.float64]) -> Psd:
    """Each narrow, deep dip is turned upside down, so that it is left out as a line would be."""
    if not (known := np.isfinite(levels)).any():
        return psd
    bridged = ndimage.grey_closing(levels[known], _WIDEST_NOTCH + 1, mode="nearest")
    logs, centres = np.log(psd.values), np.sqrt(edges[1:] * edges[:-1])[known]
    depths = np.interp(psd.frequencies, centres, bridged) - logs
    dips, _ = ndimage.label((depths > _SHOULDER) & (psd.frequencies > centres[0]) & (psd.frequencies < centres[-1]))
    deep = np.setdiff1d(dips[depths > _NOTCH_DEPTH], 0)
    if not len(deep):
        return psd
    raised = logs + depths + np.minimum(depths, np.log(_WALL_HEIGHT))
    notches = tuple(tuple(psd.frequencies[dips == number][[0, -1]].tolist()) for number in deep)
    return replace(psd, values=np.where(np.isin(dips, deep), np.exp(raised), psd.values), notches=notches)


def _first_cell(levels: NDArray[np.float64], latest: int, expendable: int) -> int:
    """The top of a cliff that rises from the low end of the band, where a detector's own noise only falls."""
    bottom = int(levels[: max(latest, 1)].argmin())
    floor = np.median(levels[: bottom + 1])
    if bottom < expendable:  # Below a band that was stopped, the noise is high again.
        floor = min(floor, np.median(levels[max(bottom - 2, 0) : bottom + 1]))
    for cell in range(bottom + 1, len(levels)):
        has_risen = levels[cell] - floor > _CLIFF and levels[bottom] < _NO_DETECTOR
        if has_risen and levels[cell] > levels[cell : cell + _OCTAVE // 2].max() - _SHOULDER:
            return cell
    return 0


def _last_cell(levels: NDArray[np.float64], earliest: int) -> int:
    """The top of a cliff from which the PSD does not come back, as it does from a notch."""
    for cell in range(earliest, len(levels) - 1):
        beyond = np.median(levels[min(cell + _OCTAVE, len(levels) - 1) :])
        if beyond < _NO_DETECTOR and levels[cell] - beyond > _CLIFF:
            return cell + int(np.argmax(levels[cell:] < levels[cell] - 2 * _SHOULDER)) - 1
    return len(levels) - 1


def narrow_band_alarm(psd: Psd, conditioning: Conditioning) -> str | None:
    """The outermost fifth of the band holds little SNR, and archives often filter it."""
    low, high = psd.band or (conditioning.f_low, conditioning.f_high)
    is_narrow = low > 1.2 * conditioning.f_low or high < 0.8 * conditioning.f_high
    losses = [f"only {low:.0f} to {high:.0f} Hz are searched"] if is_narrow else []
    if notches := ", ".join(f"{start:.0f} to {stop:.0f}" for start, stop in psd.notches):
        losses.append(f"{notches} Hz are left out")
    return f"the strain has been filtered: {'; '.join(losses)}" if losses else None
