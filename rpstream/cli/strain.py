"""The options that choose strain, shared by `replay` and `play`: files or simulated noise, and injections."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import click

from rpstream.cli import options
from rpstream.cli.repeats import Once
from rpstream.errors import InputError
from rpstream.times import NS_PER_SECOND

if TYPE_CHECKING:
    from rpstream.bank.templates import Bank
    from rpstream.injections.signals import Chirp, Merger
    from rpstream.io.strain.archive import Archive
    from rpstream.noise.psd import Psd

SIMULATION_START = 1_400_000_000

choice = options.together(
    click.argument("strain", nargs=-1),
    click.option(
        "--channel", cls=Once, metavar="NAME", help="Strain channel or detector, where the files hold several."
    ),
    click.option("--any-state", is_flag=True, help="Use frames even where their state vector says not observing."),
    click.option("--start", metavar="TIME", help="Begin here: GPS seconds, or UTC such as 2015-09-14T09:50:40."),
    click.option("--end", metavar="TIME", help="Stop here."),
    click.option(
        "--fetch",
        cls=Once,
        metavar="EVENT_OR_time",
        help="Download open data: around an event, or from --start to --end.",
    ),
    click.option(
        "--simulate", type=options.Number(1, 1e8), metavar="SECONDS", help="Gaussian noise in place of files."
    ),
    click.option("--noise", metavar="NAME_OR_FILE", default=options.DESIGN_CURVE, show_default=True, help="Its PSD."),
    click.option("--ifo", "ifos", metavar="IFO", multiple=True, help="Detector to simulate or fetch; repeatable."),
    options.seed,
    click.option(
        "--inject",
        metavar="T,M1,M2,SNR",
        multiple=True,
        help="Add a merger T seconds into the data, at this SNR for the --noise curve. Repeatable. "
        "Any columns of a bank may follow, such as ,spin1x=0.7,inclination=1.2.",
    ),
    click.option(
        "--injections", cls=Once, type=options.PATH, metavar="FILE", help="Add these: sim_inspiral XML or PyCBC HDF."
    ),
)


@dataclass(frozen=True)
class ChosenStrain:
    """`start` and `stop` are GPS times in samples at the search's rate."""

    archives: list["Archive"]
    start: int | None
    stop: int | None
    noise: str
    inject: Sequence[str]
    injections: Path | None = None

    @classmethod
    def open(
        cls,
        channel: str | None,
        strain: Sequence[str],
        start: str | None,
        end: str | None,
        simulate: float | None,
        noise: str,
        ifos: Sequence[str],
        seed: int,
        inject: Sequence[str],
        injections: Path | None = None,
        fetch: str | None = None,
        preferred_channels: Sequence[str] = (),
        any_state: bool = False,
    ) -> Self:
        from rpstream.times import parse_time

        if bool(strain) + bool(simulate) + bool(fetch) != 1:
            raise click.UsageError("Give either strain files, --fetch EVENT or --simulate SECONDS.")
        if strain and ifos:
            raise click.UsageError("--ifo is for --simulate and --fetch; choose among files' detectors with --channel.")
        first, last = (parse_time(text, flag) if text else None for text, flag in [(start, "--start"), (end, "--end")])
        if simulate:
            archives = _simulated(simulate, noise, ifos or ["H1"], seed, first)
        else:
            from rpstream.io.strain import open_strain
            from rpstream.io.strain.scale import restore_scale

            if fetch:
                from rpstream.io.strain.open_data import fetch_open_data

                strain = [str(path) for path in fetch_open_data(fetch, ifos, first, last)]
            for archive in (opened := open_strain(strain, channel, preferred_channels, heed_state=not any_state)):
                restore_scale(archive)
            archives = list(opened)
        return cls(archives, _samples(first), _samples(last), noise, inject, injections)

    def signals(self, f_low: float) -> list["Chirp | Merger"]:
        """Those of `--inject` have their SNR for the first detector's noise curve."""
        return [*self._chirps(f_low, self.archives[0].ifo), *self._listed(f_low)]

    def with_injections(self, f_low: float) -> list["Archive"]:
        from rpstream.io.strain.injected import Injected

        if not (self.inject or self.injections):
            return list(self.archives)
        listed = self._listed(f_low)
        return [Injected(archive, [*self._chirps(f_low, archive.ifo), *listed]) for archive in self.archives]

    def _listed(self, f_low: float) -> list["Merger"]:
        from rpstream.io.injection_file import read_injections

        return read_injections(self.injections, f_low) if self.injections else []

    def _chirps(self, f_low: float, ifo: str) -> list["Chirp"]:
        from rpstream.io.spectra import read_psd

        if not self.inject:
            return []
        psd = read_psd(self.noise, ifo, or_only=True)
        return [self._chirp(text, f_low, psd) for text in self.inject]

    def _chirp(self, text: str, f_low: float, psd: "Psd") -> "Chirp":
        from rpstream.injections.signals import Chirp

        try:
            offset, mass1, mass2, snr = map(float, text.split(",")[:4])
        except ValueError:
            raise InputError(f"--inject {text}: write four numbers, T,M1,M2,SNR") from None
        if not (0 <= offset < 1e8 and 0.1 <= mass1 < 1e4 and 0.1 <= mass2 < 1e4 and 0 < snr < 1e6):
            raise InputError(f"--inject {text}: the time, a mass or the SNR is out of range")
        origin_ns = min(one.segments[0][0] * NS_PER_SECOND // one.sample_rate for one in self.archives)
        source = _source(text, mass1, mass2)
        spins = float(source.spin1z[0]), float(source.spin2z[0])
        model, extras = str(source.approximant[0]), {name: float(one[0]) for name, one in source.extras.items()}
        return Chirp(origin_ns + round(offset * 1e9), mass1, mass2, snr, psd, f_low, *spins, 0.0, model, extras)


def _source(text: str, mass1: float, mass2: float) -> "Bank":
    import numpy as np

    from rpstream.bank.templates import EXTRA_COLUMNS
    from rpstream.io.banks.columns import ALIGNED_SPINS, checked_bank, standard_name

    columns = {"mass1": np.array([mass1]), "mass2": np.array([mass2])}
    for name, _, value in (part.partition("=") for part in text.split(",")[4:]):
        column = standard_name(name)
        if column not in (*ALIGNED_SPINS, *EXTRA_COLUMNS, "approximant") or column in columns or not value.strip():
            rule = "after four numbers write NAME=VALUE, such as spin1x=0.7, once for each name"
            raise InputError(f"--inject {text}: {name!r}: {rule}")
        try:
            columns[column] = np.array([value.strip() if column == "approximant" else float(value)])
        except ValueError:
            raise InputError(f"--inject {text}: {name}: {value!r} is not a number") from None
    return checked_bank(f"--inject {text}", columns)


def _samples(time_ns: int | None) -> int | None:
    from rpstream.noise.spans import from_ns
    from rpstream.noise.timeline import CELL

    return None if time_ns is None else from_ns(time_ns) // CELL * CELL


def _simulated(seconds: float, noise: str, ifos: Sequence[str], seed: int, start_ns: int | None) -> list["Archive"]:
    import re

    from rpstream.io.spectra import read_psd
    from rpstream.noise.simulation import ColouredNoise

    for ifo in ifos:
        if not re.fullmatch(r"[A-Z]\d", ifo):
            raise InputError(f"--ifo {ifo}: name a detector, such as H1, L1 or V1")
    rate = ColouredNoise.sample_rate
    start = (SIMULATION_START if start_ns is None else start_ns // NS_PER_SECOND) * rate
    return [
        ColouredNoise(read_psd(noise, ifo), start, start + round(seconds * rate), ifo, seed=seed)
        for ifo in sorted(set(ifos))
    ]
