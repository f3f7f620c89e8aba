"""Lay a run's summary out as one HTML file."""

import base64
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from rpstream.io.atomic import atomic_path, require_distinct, require_writable
from rpstream.io.results.search_files import COINCS
from rpstream.io.text import reading
from rpstream.messages.words import classes_in_words, far_in_words
from rpstream.report import close_ups, plots, significance
from rpstream.report.drawing import colour, drawn
from rpstream.report.estimates import posterior_pictures
from rpstream.report.messages import Candidate, Event
from rpstream.report.summary import Summary
from rpstream.times import NS_PER_SECOND, SECONDS_PER_YEAR, utc

CLOSE_UPS = 3
ROWS_IN_A_TABLE = 500
"""Of candidates. Further tables are folded, so that a browser need not lay them out."""

_UNITS = {"years": SECONDS_PER_YEAR, "days": 86_400, "h": 3600, "min": 60}


def write_report(paths: Sequence[Path], output: Path, alerts: Path | None = None) -> None:
    """Sky maps come from the outbox `alerts`, or else from that of a network whose directory is given."""
    require_writable(output)
    run = Summary(paths)
    require_distinct(output, run.files)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(duration=duration, colour=colour, utc=utc, classes=classes_in_words)
    environment.globals.update(far_in_words=far_in_words, date=date)
    outboxes = [alerts] if alerts else [path / "alerts" for path in paths]
    coincs = [(path if path.is_dir() else path.parent) / COINCS for path in paths]
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    views = list(_close_ups(run, outboxes, coincs))
    page = template.render(run=run, figures=_figures(run), close_ups=views, rows_in_a_table=ROWS_IN_A_TABLE)
    with atomic_path(output) as partial:
        partial.write_text(page, "utf-8", "replace")


def duration(seconds: float) -> str:
    """
    >>> duration(31.5), duration(9000)
    ('31.5 s', '2.5 h')
    """
    unit = next((unit for unit, length in _UNITS.items() if seconds >= 2 * length), "s")
    count = float(f"{seconds / _UNITS.get(unit, 1):.3g}")
    return f"{count:,.12g} {unit}"


def date(gps: float) -> str:
    """
    >>> date(1126259462.4)
    '2015-09-14 09:50:45'
    """
    return utc(int(gps) * NS_PER_SECOND).removesuffix(".00")


def _figures(run: Summary) -> dict[str, Any]:
    """A figure with nothing to show is false."""

    def has(quantity: str) -> bool:
        return any(getattr(detector, quantity).thinned().size for detector in run.detectors.values())

    coincident, single = run.candidates.of_kind(single_detector=False), run.candidates.of_kind(single_detector=True)
    # The backgrounds of several searches do not add up to one curve.
    background = run.backgrounds[0] if len(run.backgrounds) == 1 else None
    has_ranks = background and background.seconds and any(background.far_inclusive)
    seconds = sum(one.seconds for one in run.backgrounds) or run.coincident_seconds
    longest = max((detector.searched for detector in run.detectors.values()), default=0)
    return {
        "coincident": coincident and drawn(significance.by_rate, coincident, seconds),
        "single": single and drawn(significance.by_rate, single, longest),
        "ranks": has_ranks and drawn(significance.by_statistic, coincident, background),
        "volumes": [one.measured and drawn(significance.volume_time, one) for one in run.sensitivities],
        "snr": has("snr_by_time") and drawn(plots.snr_by_time, run),
        "chisq": has("chisq_by_snr") and drawn(plots.chisq_by_snr, run),
        "spectra": any(detector.spectra for detector in run.detectors.values()) and drawn(plots.spectra, run),
        "range": has("ranges") and drawn(plots.history, run, "ranges", "Range (Mpc)"),
        "lag": has("lags") and drawn(plots.history, run, "lags", "Lag (s)"),
        "injections": any(points.thinned().size for points in run.injected.values()) and drawn(plots.injections, run),
    }


def _close_ups(run: Summary, outboxes: list[Path], coincs: list[Path]) -> Iterator[dict[str, Any]]:
    """The best candidates, and then the best events at other times."""
    matches: list[Candidate | Event] = [*run.candidates.best.items, *run.events.items]
    shown: list[float] = []
    for match in matches:
        if len(shown) < CLOSE_UPS and all(abs(match.time - time) > 1 for time in shown):
            shown.append(match.time)
            scans = {ifo: close_ups.q_scan(run, ifo, match) for ifo in sorted({*run.detectors, *match.detectors})}
            estimate = run.estimates.get(match.id) if isinstance(match, Candidate) else None
            yield {
                "kind": type(match).__name__,
                "match": match,
                "scans": {ifo: scan and drawn(close_ups.energy, scan) for ifo, scan in scans.items()},
                "series": drawn(close_ups.snr_series, match),
                "sky_map": _sky_map(outboxes, match.id) if isinstance(match, Candidate) else None,
                "estimate": estimate,
                "posterior": estimate and posterior_pictures(estimate, coincs),
            }


def _sky_map(outboxes: list[Path], identifier: str) -> str | None:
    """The picture, in Base64."""
    for picture in (path for outbox in outboxes for path in outbox.glob("*/bayestar.png")):
        if picture.parent.name == identifier:
            with reading(picture):
                return base64.b64encode(picture.read_bytes()).decode()
    return None
