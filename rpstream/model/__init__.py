"""The model: every tuned number of the ranking, with its name and its meaning. docs/ranking.md has the formulas.

default.toml holds the values that ship. `rpstream fit` writes such a file, with the descriptions below as its comments.
"""

import hashlib
import tomllib
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0, le=1e12)]
NotNegative = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
OpenShare = Annotated[float, Field(gt=0, lt=1)]
Number = Annotated[float, Field(ge=-1e3, le=1e3)]


def _means(description: str, **limits: Any) -> Any:
    return Field(description=description, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Features(Section):
    """How a trigger's features are measured. A change here needs the strain to be filtered again."""

    bank_mismatch: NotNegative = _means("What a signal between templates may add to the χ², for each unit of SNR².")
    cut_mismatch: NotNegative = _means("The same for each unit of the share of a template that lies after its cut.")
    hole_mismatch: NotNegative = _means("The same for the square of the share that lies in gaps and gates.")
    largest_hole: OpenShare = _means("No more than this share of a template is allowed for as lying in them.")
    level_weights: tuple[Share, Share] = _means(
        "The share believed of a change in the noise level, over the last second and the last four."
    )
    furthest_fall: Share = _means("A fall of the level counts only down to 1 less this.")
    past_excess: NotNegative = _means("The level of the last four seconds counts up to that of the last one plus this.")
    usual_after_merger: Positive = _means("The level just after a merger, up to which nothing is amiss.")
    after_merger_weight: NotNegative = _means("The weight of any excess over that.")
    usual_broadband: Positive = _means("The level of all frequencies around a merger, up to which nothing is amiss.")
    leakage_safety: NotNegative = _means("A glitch's largest possible overlap with a template is multiplied by this.")
    least_leakage: Share = _means("The overlap that is added for any template that merges within 0.3 s of it.")
    long_inspiral: Positive = _means("Hz. A template that is above this a second before its merger is a long inspiral.")
    clear_chisq: NotNegative = _means("Only the part of its χ² above this can be a glitch's leakage.")
    variance_per_chisq: Positive = _means("Its variance is at most its χ² times this.")


class SignalTests(Section):
    """From a trigger's features to its clean SNR."""

    variance_weight: NotNegative = _means("SNR² is divided by this power of the variance; 0 suits stationary noise.")
    usual_variance: Positive = _means("Any variance beyond this counts in full.")
    chisq_weight: Share = _means("The share taken of what PyCBC's newsnr takes from SNR².")
    chisq_limit: Positive = _means("The excess of the χ² over 1 that a signal hardly ever has.")
    glitch_level: NotNegative = _means("The most SNR² that is left to a trigger which fails a test outright.")
    broad_glitch_cost: NotNegative = _means("The SNR² at which a fitted blip is as likely a glitch as Gaussian noise.")
    narrow_glitch_cost: NotNegative = _means("The same for a sine-Gaussian.")
    shape_margin: Share = _means("A shape may beat a template by this share of SNR² and still be a merger.")
    cut_margin: NotNegative = _means("That share grows by this much for each unit of the template that is cut.")
    near_limit: NotNegative = _means("The most SNR² that a trigger keeps by that margin.")
    merger_share: Share = _means("A template that fits as well as any shapes keeps this share of its SNR² ...")
    merger_limit: NotNegative = _means("... up to this.")
    burst_tolerance: Positive = _means("The SNR² by which all the shapes together may beat a merger's template.")
    idq_odds: Positive = _means("Noise is this many times as likely near a glitch that iDQ has found.")


class Population(Section):
    """The mergers that the universe is taken to have. They give both the prior over the bank and p_astro."""

    bns_rate: Positive = _means("Mergers of two neutron stars per Gpc³ and year, at redshift 0.")
    nsbh_rate: Positive = _means("The same for a neutron star and a black hole.")
    bbh_rate: Positive = _means("The same for two black holes.")
    evolution: Number = _means("The rates grow as this power of 1 + z ...")
    peak_redshift: Positive = _means("... up to this redshift, and then fall as fast.")
    usual_star_mass: Positive = _means("Neutron stars are spread evenly from 1 solar mass to this.")
    heavy_star_share: Share = _means("The density of heavier ones, over that of the others.")
    star_spin: OpenShare = _means("Their aligned spins are spread evenly up to this.")
    hole_masses: tuple[Positive, Positive, Positive] = _means(
        "Solar masses: the end of the lower mass gap, the start of the power law, and the start of the upper gap."
    )
    hole_gap_shares: tuple[Share, Share] = _means("The density in the lower and in the upper gap, over the usual.")
    hole_power: Number = _means("The density in ln(primary mass) falls as this power of the mass.")
    hole_peak: tuple[Positive, Positive, NotNegative] = _means("A Gaussian that is added: its mass, width and height.")
    heaviest_hole: Positive = _means("Solar masses.")
    hole_spin: tuple[Number, Positive] = _means("The mean and the spread of black holes' aligned spins.")
    any_spin_share: Share = _means("The share of binaries whose black holes may have any spin.")
    horizon: Positive = _means("Mpc at which the prior's detector sees a 1.4 + 1.4 binary at best.")
    horizon_turnover: tuple[Positive, Positive] = _means(
        "That horizon grows as Mc^(5/6) / √(1 + (M / a)^b) with the total mass M; these are a and b."
    )
    unexpected_share: OpenShare = _means("The share of the prior that is spread evenly, so that nothing is ruled out.")
    unexpected_rate: Positive = _means("Per Gpc³ and year: mergers unlike any above, spread as the prior is.")
    generic_share: OpenShare = _means("The most weight of precessing and higher-mode templates, beside aligned ones.")
    template_reach: tuple[Positive, Positive, Positive] = _means(
        "How far a template stands in for its neighbours, in ln(chirp mass), effective spin and mass ratio."
    )
    chirp_mass_error: tuple[Positive, Positive, Positive] = _means(
        "Between a source and its template, in ln(chirp mass): for each solar mass, at least, and at most."
    )
    spin_error: Positive = _means("The same in effective spin.")
    ratio_error: Positive = _means("The same in mass ratio.")

    @property
    def rates(self) -> dict[str, float]:
        return {"BNS": self.bns_rate, "NSBH": self.nsbh_rate, "BBH": self.bbh_rate}


class Noise(Section):
    """The density of noise triggers: a Gaussian core and a tail of glitches, each refitted as the search runs."""

    region_width: float = _means("The bank is cut into regions this wide in ln(chirp mass).", ge=0.01, le=20)
    smoothing: Positive = _means("Regions over which the core's counts are smoothed.")
    memory: Positive = _means("Seconds for which a live search remembers the core's counts.")
    template_trust: Positive = _means("The number of triggers that a template's Gaussian rate is worth.")
    region_trust: Positive = _means("The same for a region's rate.")
    slope_trust: Positive = _means("The same for a region's slope.")
    least_slope: OpenShare = _means("Of the core in SNR² / 2, where Gaussian noise has 1.")
    flood_factor: Positive = _means("A region's triggers count for at most this many times the usual number.")
    tail_from: Positive = _means("The clean SNR above which the tail's rates are given.")
    tail_chirp_masses: tuple[Positive, ...] = _means("Solar masses, at which the next two are given.", min_length=1)
    tail_rates: tuple[Positive, ...] = _means("Glitches a second above tail_from, in each unit of ln(chirp mass).")
    tail_slopes: tuple[Positive, ...] = _means("Their rate falls as exp(-slope × clean SNR).")
    tail_seconds: Positive = _means("The seconds of data that this tail is worth, beside those of the search.")
    tail_smoothing: Positive = _means("A glitch tells of templates this far away in ln(chirp mass).")
    tail_memory: Positive = _means("Seconds for which a live search remembers glitches.")

    @model_validator(mode="after")
    def _has_a_whole_tail(self) -> Self:
        if not len(self.tail_chirp_masses) == len(self.tail_rates) == len(self.tail_slopes):
            raise ValueError("tail_chirp_masses, tail_rates and tail_slopes must be equally long")
        if any(low >= high for low, high in pairwise(self.tail_chirp_masses)):
            raise ValueError("tail_chirp_masses must rise")
        return self


class Coincidence(Section):
    """From the triggers of several detectors to one statistic."""

    least_clean_snr: Positive = _means("The signal tests have explained a weaker trigger away, and it is not paired.")
    loud_snr: Positive = _means("Beside a trigger above this clean SNR, a template must do nearly as well ...")
    as_good: Share = _means("... and reach this share of its SNR², or lose the rest.")
    typical_snr: Positive = _means("Errors in time, phase and amplitude are those of a trigger with this SNR.")
    unmodelled_pairs: OpenShare = _means("The share of signals whose two triggers may differ in any way.")
    unlike_orientations: OpenShare = _means("The share of a binary's signals that two detectors see as two templates.")
    seed_rate: Positive = _means("Hz at which a detector's Gaussian noise gives triggers that are followed up.")
    unmodelled_series: OpenShare = _means("The share of signals that a detector may miss, whatever was predicted.")
    loudest_predicted: Positive = _means("A louder signal predicts the other detectors' SNRs as if it were this loud.")
    untested_snr: tuple[Positive, Positive] = _means(
        "An SNR series has passed no signal test. It is believed up to this, in the likeliest templates and the least."
    )
    seed_weight: Positive = _means(
        "A trigger with such a series ranks lower than a pair of equal odds, by this factor."
    )
    support: tuple[NotNegative, NotNegative] = _means(
        "The log Bayes factor at which a detector without a trigger is named, beside one trigger and beside two."
    )


class Significance(Section):
    """From the statistic to a false-alarm rate and p_astro."""

    pair_rate: Positive = _means("Hz. Beyond the slides, pairs' FAR is this × the detectors' volume × e^-statistic.")
    lowest_far: Positive = _means("Hz. No extrapolation goes below this.")
    odds_scale: Positive = _means("The odds of a signal are multiplied by this, which calibrates p_astro.")
    confident_p_astro: OpenShare = _means("A candidate above this is a signal, and is taken out of the background.")
    confident_far: Positive = _means("Hz. So is a live one of several detectors that is rarer than this.")
    false_discoveries: OpenShare = _means("So are an archive's best, as long as noise would give this share of them.")


class Model(Section):
    version: Literal[1]
    source: str = _means("The data that it was fitted to.", max_length=10_000)
    features: Features
    signal_tests: SignalTests
    population: Population
    noise: Noise
    coincidence: Coincidence
    significance: Significance

    @property
    def fingerprint(self) -> str:
        """The same for all models with the same numbers."""
        return hashlib.sha256(self.model_dump_json(exclude={"source"}).encode()).hexdigest()

    def for_threshold(self, snr_threshold: float, highest_snr_threshold: float | None = None) -> "Model":
        """Under a raised trigger threshold no pair takes over from a series, which is then believed further."""
        lowest, highest = self.coincidence.untested_snr
        untested = min(max(lowest, snr_threshold), highest), max(highest, highest_snr_threshold or 0)
        return self.model_copy(update={"coincidence": self.coincidence.model_copy(update={"untested_snr": untested})})


@cache
def default_model() -> Model:
    return Model.model_validate(tomllib.loads(files(__name__).joinpath("default.toml").read_text("utf-8")))
