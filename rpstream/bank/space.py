"""The binaries that a bank is to cover, and the usual choices of them."""

import math
from dataclasses import dataclass

from rpstream.errors import InputError

F_HIGH = 1000.0
"""Hz. The top of the band in which matches are taken."""

LIGHTEST, HEAVIEST = 0.01, 1e5
"""Solar masses. Beyond these a mass is surely in the wrong unit, and the arithmetic may overflow."""


@dataclass(frozen=True)
class Space:
    """One body lies in `mass1` and the other in `mass2`, both (lowest, highest) in detector-frame solar masses."""

    mass1: tuple[float, float]
    mass2: tuple[float, float]
    spin: float = 0.0  # the largest aligned spin, either way
    ns_spin: float | None = None  # the same for neutron stars, if it differs
    max_ratio: float = math.inf
    f_low: float = 20.0
    max_duration: float = math.inf  # seconds; a longer template starts above `f_low`
    min_ratio: float = 1.0
    chirp_mass: tuple[float, float] = (LIGHTEST / 2, HEAVIEST)
    precessing: bool = False  # Spins then point anywhere, and their limits are on their size.
    higher_modes: bool = False

    def __post_init__(self) -> None:
        _check_masses("--mass1", *self.mass1)
        _check_masses("--mass2", *self.mass2)
        for flag, spin in ("--spin", self.spin), ("--ns-spin", self.ns_spin or 0):
            if not 0 <= spin <= 1:
                raise InputError(f"{flag} {spin:g}: the largest spin must be from 0 to 1")
        least = max(1, self.mass1[0] / self.mass2[1], self.mass2[0] / self.mass1[1])
        if not self.max_ratio >= least:
            raise InputError(f"--max-ratio {self.max_ratio:g}: these masses need at least {least:g}")
        most = min(self.max_ratio, max(self.mass1[1] / self.mass2[0], self.mass2[1] / self.mass1[0]))
        if not 1 <= self.min_ratio <= most:
            raise InputError(f"--min-ratio {self.min_ratio:g}: within the other limits it must be from 1 to {most:g}")
        if not 0 < self.chirp_mass[0] <= self.chirp_mass[1] < math.inf:
            raise InputError(
                "--chirp-mass {:g} {:g}: give two positive masses, the lower first".format(*self.chirp_mass)
            )
        if self.precessing and not max(self.spin, self.neutron_star_spin):
            raise InputError("--precessing: binaries without spin do not precess; give --spin")
        if not 0 < self.f_low < F_HIGH:
            raise InputError(f"--f-low {self.f_low:g}: the band must start above 0 and below {F_HIGH:g} Hz")
        if not self.max_duration >= 1:
            raise InputError(f"--max-duration {self.max_duration:g}: give at least 1 second")

    @property
    def neutron_star_spin(self) -> float:
        return self.spin if self.ns_spin is None else self.ns_spin

    @property
    def generic_model(self) -> str | None:
        """The approximant of its binaries, if they are more than the aligned templates'."""
        return [None, "IMRPhenomXP", "IMRPhenomXHM", "IMRPhenomXPHM"][self.precessing + 2 * self.higher_modes]

    def __str__(self) -> str:
        masses = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in (self.mass1, self.mass2))
        parts = [f"masses {masses}", f"spins to {self.spin:.3g}"]
        parts += [f"{self.neutron_star_spin:.3g} for neutron stars"] * (self.neutron_star_spin != self.spin)
        parts += [f"ratios to {self.max_ratio:.3g}"] * math.isfinite(self.max_ratio)
        parts += [f"ratios from {self.min_ratio:.3g}"] * (self.min_ratio > 1)
        parts += ["chirp masses {:.4g} to {:.4g}".format(*self.chirp_mass)] * (self.chirp_mass != Space.chirp_mass)
        parts += ["precessing"] * self.precessing + ["higher modes"] * self.higher_modes
        parts += [f"from {self.f_low:g} Hz"] + [f"at most {self.max_duration:g} s"] * math.isfinite(self.max_duration)
        return ", ".join(parts)


def _check_masses(flag: str, low: float, high: float) -> None:
    if not (0 < low < math.inf and 0 < high < math.inf):
        raise InputError(f"{flag} {low:g} {high:g}: masses must be positive and finite")
    if low > high:
        raise InputError(f"{flag} {low:g} {high:g}: the lower mass must come first")
    if low < LIGHTEST or high > HEAVIEST:
        raise InputError(f"{flag} {low:g} {high:g}: give solar masses, from {LIGHTEST:g} to {HEAVIEST:g}")


PRESETS = {
    "all-sky": Space((1, 200), (1, 200), 0.99, 0.05, 20, 15, 256),
    "all-sky-generic": Space((1, 200), (1, 200), 0.99, 0.05, 20, 15, 256, precessing=True, higher_modes=True),
    "bns": Space((1, 3), (1, 3), 0.05, 0.05, 20, 20, 256),
    "nsbh": Space((3, 60), (1, 3), 0.99, 0.05, 20, 20, 256),
    "bbh": Space((5, 200), (5, 200), 0.99, 0.05, 10, 15, 256),
    "heavy": Space((20, 200), (20, 200), 0.99, 0.05, 10, 15, 256),
}

PRESET_CORES = {"all-sky-generic": 1.0}
"""For each detector. These presets are far too large to be covered to a minimal match, so they have a budget."""
