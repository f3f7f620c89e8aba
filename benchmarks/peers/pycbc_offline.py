"""PyCBC's offline search of H1 and L1, by its own programs, with fits and slides pooled over many short stretches.

The settings are those of its searches of O3, but where two minutes of strain call for shorter lengths.
"""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from igwn_ligolw import ligolw
from igwn_ligolw.utils import write_filename
from igwn_ligolw.utils.segments import LigolwSegments
from igwn_segments import segment, segmentlist, segmentlistdict
from lal import LIGOTimeGPS
from peers.pooled_noise import IFOS, Stretch
from peers.pycbc_programs import Step, run_steps
from pycbc.io.ligolw import create_process_table

from rpstream.io.atomic import atomic_path
from rpstream.io.banks import read_bank

FIT_THRESHOLDS = 4.5, 5.0
"""Of the noise fits. PyCBC's usual 6 needs days of data."""

_CLEAN = "clean"
_PAD = 2  # seconds
_PSD_LENGTH, _PSD_STRIDE = 4, 2  # seconds
_FOUND_WITHIN = 0.25  # seconds, as in rpstream
_APPROXIMANT = "IMRPhenomD"
_RANKING = "newsnr_sgveto_psdvar_threshold"
_CLOSEST_TRIGGERS = 500  # PyCBC smooths each fit over so many, and fails if there are fewer.
_VETO_NAME = "VETOED"
_AROUND_GATES = "-1,2.5"  # seconds

_FILTER = {
    "approximant": _APPROXIMANT,
    "sample-rate": 1024,
    "pad-data": _PAD,
    "strain-high-pass": 15,
    "taper-data": 1,
    "allow-zero-padding": [],
    "segment-length": 32,
    "segment-start-pad": 4,
    "segment-end-pad": 2,
    "autogating-threshold": 25,
    "autogating-cluster": 0.5,
    "autogating-width": 0.125,
    "autogating-taper": 0.25,
    "autogating-pad": 4,
    "snr-threshold": 4,
    "cluster-window": 1,
    "cluster-function": "symmetric",
    "chisq-bins": "max(3,0.72*get_freq('fSEOBNRv4Peak',params.mass1,params.mass2,params.spin1z,params.spin2z)**0.7)",
    "chisq-snr-threshold": 5.25,
    "sgchisq-snr-threshold": 6,
    "sgchisq-locations": "mtotal>30:" + ",".join(f"20-{offset}" for offset in range(15, 121, 15)),
    "psdvar-segment": 8,
    "psdvar-short-segment": 0.25,
    "psdvar-psd-duration": _PSD_LENGTH,
    "psdvar-psd-stride": _PSD_STRIDE,
    "psdvar-high-freq": 480,
    "processing-scheme": "cpu:1",
    "fft-backends": "fftw",
    "fftw-measure-level": 0,
}


@dataclass
class OfflineSearch:
    """`injections` are files in PyCBC's format, one for each pass over the strain. All is kept in `folder`."""

    folder: Path
    stretches: list[Stretch]
    bank: Path
    injections: list[Path]
    jobs: int

    def __post_init__(self) -> None:
        self._templates = read_bank(self.bank)
        self._f_low = self._templates.f_lower.min()
        self._passes = {path.stem: path for path in self.injections}

    def fars(self) -> dict[float, np.ndarray]:
        """For each of FIT_THRESHOLDS: every injection's false-alarm rate in Hz, in the order of the files."""
        (self.folder / "triggers").mkdir(parents=True, exist_ok=True)
        self._write_inputs()
        runs = [_CLEAN, *self._passes]
        fits = [(ifo, threshold) for ifo in IFOS for threshold in FIT_THRESHOLDS]
        stages = [[self._inspiral(run, ifo, one) for ifo in IFOS for one in self.stretches] for run in runs]
        stages += [
            [self._merge(run, ifo) for run in runs for ifo in IFOS],
            [self._fit(*fit) for fit in fits],
            (self._smooth(*fit) for fit in fits),  # lazily, since it reads the fits
            [self._signal_histogram()],
            [self._coincide(run, threshold) for run in runs for threshold in FIT_THRESHOLDS],
            [self._background(threshold) for threshold in FIT_THRESHOLDS],
        ]
        for steps in stages:
            run_steps(steps, self.jobs)
        return {threshold: self._fars(threshold) for threshold in FIT_THRESHOLDS}

    def _path(self, *parts: object, suffix: str = ".hdf") -> Path:
        return self.folder / ("-".join(map(str, parts)) + suffix)

    def _write_inputs(self) -> None:
        if self._path("strain").exists():
            return
        self._write_vetoes()
        # The KDE feature adds ln(signal density / template density), which is the prior of each template.
        prior = self._templates.prior_weight
        for name, density in ("signal", prior / prior.mean()), ("template", np.ones(len(prior))):
            with h5py.File(self._path("kde", name), "w") as file:
                file["data_kde"], file.attrs["stat"] = density, f"{name}-kde_file"
        with atomic_path(self._path("strain")) as partial, h5py.File(partial, "w") as file:
            for ifo in IFOS:
                channel = file.create_group(f"{ifo}:STRAIN")
                channel.update({str(row): stretch.strain[ifo] for row, stretch in enumerate(self.stretches)})
                channel["segments/start"] = [stretch.start for stretch in self.stretches]
                channel["segments/end"] = [stretch.end for stretch in self.stretches]

    def _write_vetoes(self) -> None:
        vetoes = segmentlist(segment(*map(LIGOTimeGPS, span)) for one in self.stretches for span in one.vetoes)
        document = ligolw.Document()
        document.appendChild(ligolw.LIGO_LW())
        with LigolwSegments(document, create_process_table(document, "against_pycbc")) as tables:
            tables.insert_from_segmentlistdict(segmentlistdict(dict.fromkeys(IFOS, vetoes)), _VETO_NAME)
        write_filename(document, str(self._path("vetoes", suffix=".xml")))

    def _inspiral(self, run: str, ifo: str, stretch: Stretch) -> Step:
        start = stretch.start + _PAD
        seconds = (stretch.end - _PAD - start) // _PSD_STRIDE * _PSD_STRIDE  # so that one PSD spans it all
        options = _FILTER | {
            "hdf-store": self._path("strain"),
            "channel-name": f"{ifo}:STRAIN",
            "bank-file": self.bank,
            "gps-start-time": start,
            "gps-end-time": start + seconds,
            "trig-start-time": stretch.filtered[0],
            "trig-end-time": stretch.filtered[1],
            "low-frequency-cutoff": self._f_low,
            "psdvar-low-freq": self._f_low,
            "psdvar-long-segment": seconds,
        }
        psd = self._path("triggers/psd", ifo, stretch.name, suffix=".txt")
        if run == _CLEAN:
            options |= {
                "psd-estimation": "median",
                "psd-segment-length": _PSD_LENGTH,
                "psd-segment-stride": _PSD_STRIDE,
                "psd-inverse-length": _PSD_LENGTH,
                "psd-output": psd,
            }
        else:  # So many injections would raise a PSD that was measured with them. rpstream's is of clean strain too.
            options |= {"injection-file": self._passes[run], "psd-file": psd}
            # PyCBC 2.11 cannot inject from HDF with this shortcut off. So wide a window drops no trigger.
            options["injection-filter-rejector-trigger-window"] = 1000
        return Step("pycbc_inspiral", self._path(f"triggers/{run}", ifo, stretch.name), options, "output")

    def _merge(self, run: str, ifo: str) -> Step:
        files = [self._inspiral(run, ifo, stretch).output for stretch in self.stretches]
        options = {"trigger-files": files, "bank-file": self.bank, "compression-level": 1}
        return Step("pycbc_coinc_mergetrigs", self._path("merged", run, ifo), options)

    def _fit(self, ifo: str, threshold: float) -> Step:
        options = {
            "trigger-file": self._path("merged", _CLEAN, ifo),
            "bank-file": self.bank,
            "ifo": ifo,
            "veto-file": self._path("vetoes", suffix=".xml"),
            "veto-segment-name": _VETO_NAME,
            "sngl-ranking": _RANKING,
            "ranking-statistic": "single_ranking_only",
            "gating-veto-windows": f"{ifo}:{_AROUND_GATES}",
            "fit-function": "exponential",
            "stat-threshold": threshold,
            "approximant": _APPROXIMANT,
            "f-lower": self._f_low,
        }
        return Step("pycbc_fit_sngls_by_template", self._path("fit", ifo, threshold), options, "output")

    def _smooth(self, ifo: str, threshold: float) -> Step:
        options = {
            "template-fit-file": self._path("fit", ifo, threshold),
            "bank-file": self.bank,
            "approximant": _APPROXIMANT,
            "f-lower": self._f_low,
            "fit-param": ["template_duration", "chi_eff", "eta"],
            "log-param": [True, False, False],
            "smoothing-width": [0.4, 0.2, 0.08],
            # A fixed width would leave the bank's corners with a few triggers each.
            "smoothing-method": "n_closest",
        }
        with h5py.File(options["template-fit-file"]) as file:
            if file["count_above_thresh"][:].sum() <= _CLOSEST_TRIGGERS:  # One fit then serves the whole bank.
                options |= {"smoothing-method": "smooth_tophat", "smoothing-width": [100, 100, 100]}
        return Step("pycbc_fit_sngls_over_multiparam", self._path("smoothed", ifo, threshold), options, "output")

    def _signal_histogram(self) -> Step:
        options = {
            "ifos": list(IFOS),
            "relative-sensitivities": [1, 1],
            "sample-size": 400_000,
            "batch-size": 400_000,
            "snr-ratio": 4,
            "seed": 1,
        }
        return Step("pycbc_dtphase", self._path("dtphase"), options)

    def _coincide(self, run: str, threshold: float) -> Step:
        statistic_files = [self._path("smoothed", ifo, threshold) for ifo in IFOS]
        statistic_files += [self._path("dtphase"), self._path("kde", "signal"), self._path("kde", "template")]
        options = {
            "trigger-files": [self._path("merged", run, ifo) for ifo in IFOS],
            "template-bank": self.bank,
            "veto-files": self._path("vetoes", suffix=".xml"),
            "segment-name": _VETO_NAME,
            "pivot-ifo": IFOS[0],
            "fixed-ifo": IFOS[1],
            "coinc-threshold": 0.002,
            "sngl-ranking": _RANKING,
            "ranking-statistic": "exp_fit",
            "statistic-features": ["phasetd", "sensitive_volume", "normalize_fit_rate", "kde"],
            "statistic-keywords": "alpha_below_thresh:6",
            "statistic-files": statistic_files,
            "gating-veto-windows": [f"{ifo}:{_AROUND_GATES}" for ifo in IFOS],
        }
        if run == _CLEAN:
            options["timeslide-interval"] = 0.1
            options["loudest-keep-values"] = "[-4:50]"  # Below this statistic, one slide in 50 stands for all.
        return Step("pycbc_coinc_findtrigs", self._path("coincidences", run, threshold), options)

    def _background(self, threshold: float) -> Step:
        options = {
            "coinc-files": self._path("coincidences", _CLEAN, threshold),
            "ifos": list(IFOS),
            "cluster-window": 1,
            "veto-window": 0.1,
        }
        return Step("pycbc_coinc_statmap", self._path("background", threshold), options)

    def _fars(self, threshold: float) -> np.ndarray:
        """As PyCBC ranks injections: (1 + louder slides) / time, in the background without zero lag's triggers."""
        with h5py.File(self._path("background", threshold)) as file:
            background, counts = file["background_exc/stat"][:], file["background_exc/decimation_factor"][:]
            seconds = file.attrs["background_time_exc"]
        print(f"PyCBC, fitted above {threshold}: {seconds / 86_400:.0f} days of slides")
        best = []
        for run, path in self._passes.items():
            with h5py.File(path) as injections, h5py.File(self._path("coincidences", run, threshold)) as found:
                times, statistics = found[f"{IFOS[0]}/time"][:], found["stat"][:]
                best += [
                    statistics[abs(times - time) < _FOUND_WITHIN].max(initial=-np.inf) for time in injections["tc"]
                ]
        louder = np.array([counts[background >= statistic].sum() for statistic in best])
        return np.where(np.isfinite(best), (1 + louder) / seconds, np.inf)
