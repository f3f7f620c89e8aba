"""Time SGNL 0.2.2's LLOID filter and peak finder on white noise: time_sgnl.py BANK.hdf CACHE_DIR

Its SVD bank is built once, at its default tolerance, and kept in the cache.
"""

import hashlib
import json
import sys
import time
from pathlib import Path

import offline

offline.supply_leap_seconds(Path(sys.argv[2]))

import h5py
import lal.series
import lalsimulation
import numpy as np
import torch
from igwn_ligolw import ligolw, lsctables, utils
from sgn import Pipeline, SinkElement
from sgnl import svd_bank
from sgnl.bin.inspiral_bank_splitter import split_bank
from sgnl.bin.inspiral_svd_bank import extract_subbank_info
from sgnl.sort_bank import SortedBank, group_and_read_banks
from sgnl.transforms import Itacacac, lloid
from sgnts.base import Offset, SeriesBuffer, TSFrame
from sgnts.sources import TSIterSource

RATE, SECONDS = 2048, 64


def design_spectra() -> dict:
    series = lal.CreateREAL8FrequencySeries("psd", 0, 0, 1 / 8, lal.Unit("strain^2 s"), 4 * RATE + 1)
    series.data.data = [lalsimulation.SimNoisePSDaLIGOZeroDetHighPower(max(10, n / 8)) for n in range(4 * RATE + 1)]
    return {"H1": series}


def as_xml(columns: dict, path: Path) -> None:
    table = lsctables.SnglInspiralTable.new()
    blank = {name.rpartition(":")[2]: "" if kind == "lstring" else 0 for name, kind in table.validcolumns.items()}
    chirp_masses = (columns["mass1"] * columns["mass2"]) ** 0.6 / (columns["mass1"] + columns["mass2"]) ** 0.2
    for row, mchirp in enumerate(chirp_masses):
        own = {name: float(columns[name][row]) for name in ("mass1", "mass2", "spin1z", "spin2z")}
        table.append(table.RowType(**blank | own | {"mchirp": mchirp, "event_id": row, "template_id": row}))
    document = ligolw.Document()
    document.appendChild(ligolw.LIGO_LW()).appendChild(table)
    utils.write_filename(document, str(path))


def built_bank(bank: Path, cache: Path) -> Path:
    with h5py.File(bank) as file:
        columns = {name: file[name][()] for name in ("mass1", "mass2", "spin1z", "spin2z", "f_lower")}
    folder = cache / hashlib.sha256(np.array(list(columns.values())).tobytes()).hexdigest()[:12]
    result = folder / "H1-0000_SGNL_SVD_BANK-0-0.xml.gz"
    if result.exists():
        return result
    folder.mkdir(exist_ok=True)
    as_xml(columns, folder / "bank.xml")
    f_low, spectra = float(columns["f_lower"].min()), design_spectra()
    splitting = {"sort_by": "mu", "group_by_mu": 1, "overlap": 0, "n": len(columns["mass1"]), "num_banks": [1]}
    waveform = {"f_low": f_low, "f_final": 1024.0, "approximants": [(0, 1e4, "IMRPhenomD")], "argument_dict": {}}
    files = {"filename": str(folder / "bank.xml"), "output_path": str(folder / "split"), "instrument": "H1"}
    split_bank(None, str(folder / "statistics.json"), **splitting, **waveform, **files)
    parts = sorted(map(str, (folder / "split").glob("*.xml.gz")))
    sizes = dict.fromkeys(["samples_min", "samples_max_256", "samples_max_64", "samples_max"], 1024)
    shared = {"autocorrelation_length": 201, "sample_rate": RATE, "contenthandler": svd_bank.DefaultContentHandler}
    banks = [
        svd_bank.build_bank(
            part, spectra, f_low, np.inf, 0.9999, int(left), int(right), bank_id=name, **sizes, **shared
        )
        for part, left, right, name in zip(parts, *extract_subbank_info(parts, False), strict=True)
    ]
    svd_bank.write_bank(str(folder / "unfinished.xml.gz"), banks, spectra)
    return (folder / "unfinished.xml.gz").replace(result)


class Stopwatch(SinkElement):
    """Notes the CPU time at each stride."""

    readings: list[float]

    def pull(self, pad: object, frame: TSFrame) -> None:
        self.readings.append(time.process_time())
        if frame.EOS:
            self.mark_eos(pad)


def rate(svd_file: Path) -> float:
    banks = group_and_read_banks([str(svd_file)], ["H1"], nsubbank_pretend=0)
    for copy in {bank.template_bank_filename for bank in banks["H1"]}:
        Path(copy).unlink()
    warm_up = 8 + int(max(bank.bank_fragments[-1].end for bank in banks["H1"]))
    filters = SortedBank(banks, device="cpu", dtype=torch.float32, nsubbank_pretend=0)
    Offset.SAMPLE_STRIDE_AT_MAX_RATE = Offset.fromsec(1)
    noise = np.random.default_rng(0).normal(size=(warm_up + SECONDS + 4, RATE))
    frames = [
        TSFrame(buffers=[SeriesBuffer(offset=Offset.fromsec(10**9 + second), sample_rate=RATE, data=samples)])
        for second, samples in enumerate(noise)
    ]
    pipeline = Pipeline()
    pipeline.insert(TSIterSource(name="noise", source_pad_names=("H1:STRAIN",), frames=frames))
    snr = lloid(pipeline, filters, {"H1": "noise:src:H1:STRAIN"}, -1, "cpu", torch.float32)
    from_bank = "autocorrelation_banks autocorrelation_length_mask autocorrelation_lengths template_ids bankids_map"
    tables = {name: getattr(filters, name) for name in [*from_bank.split(), "end_time_delta", "template_durations"]}
    peaks = Itacacac(
        name="peaks",
        sink_pad_names=("H1",),
        sample_rate=RATE,
        trigger_finding_duration=1,
        snr_min=4.5,
        coincidence_threshold=0.005,
        stillsuit_pad="triggers",
        **tables,
    )
    stopwatch = Stopwatch(name="stopwatch", sink_pad_names=("triggers",))
    stopwatch.readings = []
    links = {"peaks:snk:H1": snr["H1"], "stopwatch:snk:triggers": "peaks:src:triggers"}
    pipeline.insert(peaks, stopwatch, link_map=links)
    pipeline.run()
    templates = sum(len(bank.sngl_inspiral_table) for bank in banks["H1"])
    return templates * SECONDS / (stopwatch.readings[warm_up + SECONDS] - stopwatch.readings[warm_up])


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps({"rate": rate(built_bank(Path(sys.argv[1]), Path(sys.argv[2]))), "note": "1 s stride"}))
