import click

from rpstream.bank.space import Space
from rpstream.cli import options
from rpstream.times import NS_PER_SECOND

F_LOW = 25.0
MASSES = (8.0, 40.0)
SECONDS = 96
INJECTIONS = [
    (20.3, 36.0, 29.0, 18.0),
    (41.95, 11.0, 9.0, 12.0),
    (63.0, 25.0, 12.0, 10.0),
    (80.62, 16.0, 15.0, 25.0),
]
"""Seconds from the start, masses and SNR."""


@click.command("demo")
@options.seed
def command(seed: int) -> None:
    """Find a few mergers in simulated noise, end to end."""
    from rpstream.cli.printing import print_table

    print(f"Placing a bank for {MASSES[0]:g} to {MASSES[1]:g} solar masses", flush=True)

    from rpstream.bank.placement import place_bank
    from rpstream.cli.strain import SIMULATION_START
    from rpstream.errors import RpstreamError
    from rpstream.factors.factorize import factorize
    from rpstream.factors.model import Factors, Recipe
    from rpstream.injections.signals import Chirp
    from rpstream.io.strain.injected import Injected
    from rpstream.messages import merger_ns
    from rpstream.noise.curves import design_curve
    from rpstream.noise.simulation import ColouredNoise
    from rpstream.pipeline.demo import events_at_a_subscriber

    psd = design_curve(options.DESIGN_CURVE)
    bank = place_bank(Space(MASSES, MASSES, f_low=F_LOW), psd, seed=seed).resolved(F_LOW)
    factors = Factors(bank, psd, Recipe(), list(factorize(bank, psd, Recipe())))
    print(f"Factorized {len(bank)} templates into {sum(group.rank for group in factors.groups)} surrogates")

    rate = ColouredNoise.sample_rate
    noise = ColouredNoise(psd, SIMULATION_START * rate, (SIMULATION_START + SECONDS) * rate, seed=seed)
    chirps = [
        Chirp(SIMULATION_START * NS_PER_SECOND + round(t * 1e9), m1, m2, snr, psd, F_LOW)
        for t, m1, m2, snr in INJECTIONS
    ]
    print(f"Streaming {SECONDS} s of noise with {len(chirps)} injections to a subscriber\n", flush=True)
    events = events_at_a_subscriber(factors, Injected(noise, chirps))

    rows, found = [], 0
    times = [merger_ns(event) / 1e9 - SIMULATION_START for event in events]
    for time, mass1, mass2, snr in INJECTIONS:
        near = [
            (one["snr"], t, one["mass1"], one["mass2"])
            for one, t in zip(events, times, strict=True)
            if abs(t - time) < 0.1
        ]
        found += bool(near)
        recovered = _cells(*max(near)) if near else ["missed", "", ""]
        rows.append([*_cells(snr, time, mass1, mass2), *recovered])
    print_table(["injected at", "masses", "SNR", "recovered at", "masses", "SNR"], rows)
    print(f"\nFound {found} of {len(chirps)}, and {len(events) - found} other events. Noise moves an SNR by about 1.")
    if found < len(chirps):
        raise RpstreamError("the demo missed an injection")


def _cells(snr: float, time: float, mass1: float, mass2: float) -> list[str]:
    return [f"{time:.3f} s", f"{mass1:.1f} + {mass2:.1f}", f"{snr:.1f}"]
