"""A small sound file for each reader, and how to read it to the end."""

import gzip
import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from support import factors_of, random_bank

from rpstream.io.banks import read_bank
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.injection_file import read_injections
from rpstream.io.results.job_cache import JobCache
from rpstream.io.segments import read_gates, read_segments, read_vetoes
from rpstream.io.spectra import read_psd
from rpstream.io.strain import open_strain
from rpstream.pipeline.loading import load_pipeline

GPS, RATE = 1_400_000_000, 1024
STRAIN = 1e-21 * np.random.default_rng(0).uniform(1, 2, RATE)
TIMES = GPS + np.arange(RATE) / RATE
HERTZ = np.arange(10.0, 50)
BANK = {"mass1": np.arange(30.5, 40), "mass2": np.arange(20.5, 30), "spin1z": np.linspace(0.1, 0.5, 10)}
SOURCES = {"mass1": [30.5, 31.5], "mass2": [20.5, 21.5], "distance": [500.5, 600.5], "inclination": [0.5, 0.6]}
SOURCES |= {"longitude": [1.5, 2.5], "latitude": [0.5, -0.5], "geocent_end_time": [GPS + 10.5, GPS + 20.5]}
SPANS = np.array([[GPS + 10.5 * number, GPS + 10.5 * number + 4] for number in range(1, 6)])


class Sample(NamedTuple):
    content: bytes
    read: Callable[[Path], np.ndarray]  # all that the file says, as numbers
    has_checksum: bool = False
    has_rows: bool = False  # whether it is text in which each number of the data stands for one of the result


def strain(path):
    (archive,) = open_strain([path])
    assert sum(stop - start for start, stop in archive.segments) < 2**26
    return np.concatenate([archive.read(start, stop) for start, stop in archive.segments])


def bank(path):
    found = read_bank(path)
    return np.ravel([getattr(found, name) for name in BANK])


def spectrum(path):
    return read_psd(str(path)).at(HERTZ)


def injections(path):
    return np.ravel([[one.time_ns, one.mass1, one.mass2, one.distance, one.ra] for one in read_injections(path, 20)])


def pipeline(path):
    settings = load_pipeline(path, {}).shared
    return np.array([settings.stride, settings.refresher.psd_duration, *settings.refresher.range_limits])


def segments(read):
    return lambda path: np.ravel(read([str(path)], ["H1"]).get("H1", [])).astype(float)


def definer(path):
    lists = path.with_name("flags.json")
    lists.write_bytes(flag_json())
    return np.ravel(read_vetoes([str(lists)], path, ["H1"])["H1"]).astype(float)


def coefficients(path):
    return np.concatenate([group.coefficients.ravel() for group in read_factors(path).groups])


def job(path):
    return np.frombuffer(b"".join(JobCache(path.parent).get(path.name) or [b"result"]), np.uint8).astype(float)


def rows(*columns, header="", separator=" "):
    return (header + "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))).encode()


def hdf(datasets, attributes):
    with h5py.File(image := io.BytesIO(), "w") as file:
        file.update(datasets)
        for name, values in attributes.items():
            file[name].attrs.update(values)
    return image.getvalue()


def xml_table(name, columns):
    def kind(values):
        return "lstring" if isinstance(values[0], str) else "int_4s" if isinstance(values[0], int) else "real_8"

    heads = "".join(f'<Column Name="{column}" Type="{kind(values)}"/>\n' for column, values in columns.items())
    body = ",\n".join(",".join(map(json.dumps, row)) for row in zip(*columns.values(), strict=True))
    stream = f'<Stream Name="{name}:table" Delimiter="," Type="Local">\n{body}\n</Stream>'
    return f'<LIGO_LW><Table Name="{name}:table">\n{heads}{stream}</Table></LIGO_LW>'.encode()


def xml_spectrum():
    values = " \n".join(f"{hertz} {1e-42 / hertz}" for hertz in HERTZ)
    return (
        '<LIGO_LW><LIGO_LW Name="REAL8FrequencySeries"><Param Name="f0" Type="real_8">10</Param>'
        f'<Array Name="psd" Type="real_8"><Dim Scale="1">{len(HERTZ)}</Dim><Dim>2</Dim>'
        f'<Stream Delimiter=" " Type="Local">\n{values}</Stream>'
        "</Array></LIGO_LW></LIGO_LW>"
    ).encode()


def flag_json():
    flag = {"ifo": "H1", "name": "GLITCH", "version": 1, "active": SPANS.tolist(), "known": [[GPS, GPS + 99]]}
    return json.dumps(flag).encode()


def samples(folder):
    """By file name."""
    state = Series(GPS * 10**9, 16, np.full(16, 3, np.uint32))
    series = {"H1:GDS-CALIB_STRAIN": Series(GPS * 10**9, RATE, STRAIN), "H1:GDS-CALIB_STATE_VECTOR": state}
    write_frame_file(folder / "frame.gwf", series)
    factors = factors_of(random_bank(2, (30, 32), (30, 32)))
    write_factors(folder / "made.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    JobCache(folder).put("kept", [b"result"])
    np.save(array := io.BytesIO(), np.column_stack([TIMES, STRAIN]))
    header = f"# Strain for H1\n# This file has {RATE} samples per second\n# starting GPS {GPS} duration 1\n"
    gwosc = {"strain/Strain": STRAIN, "meta/Detector": "H1", "quality/simple/DQmask": [127]}
    veto = {"ifo": ["H1"], "name": ["GLITCH"], "version": [1], "category": [2], "start_time": [GPS], "end_time": [0]}
    toml = b"stride = 2.0\n[refresher]\npsd_duration = 64.0\nrange_limits = [0.5, 900.0]\n"
    return {
        "H1.gwf": Sample((folder / "frame.gwf").read_bytes(), strain, has_checksum=True),
        "gwosc.hdf5": Sample(hdf(gwosc, {"strain/Strain": {"Xstart": GPS, "Xspacing": 1 / RATE}}), strain),
        "pycbc.hdf": Sample(hdf({"H1/1": STRAIN}, {"H1/1": {"start_time": GPS, "delta_t": 1 / RATE}}), strain),
        "strain.txt": Sample(rows(STRAIN, header=header), strain, has_rows=True),
        "strain.txt.gz": Sample(gzip.compress(rows(STRAIN, header=header), mtime=0), strain, has_checksum=True),
        "H1.csv": Sample(rows(TIMES, STRAIN, separator=","), strain, has_rows=True),
        "H1.npy": Sample(array.getvalue(), strain),
        "frames.lcf": Sample(f"H H1_X {GPS} 1 frame.gwf\n".encode(), strain),
        "bank.hdf": Sample(hdf(BANK, {}), bank),
        "bank.csv": Sample(rows(*BANK.values(), header="mass1,mass2,spin1z\n", separator=","), bank, has_rows=True),
        "bank.xml": Sample(xml_table("sngl_inspiral", BANK), bank, has_rows=True),
        "psd.txt": Sample(rows(HERTZ, 1e-42 / HERTZ), spectrum, has_rows=True),
        "psd.xml": Sample(xml_spectrum(), spectrum, has_rows=True),
        "injections.hdf": Sample(hdf(SOURCES, {"/": {"approximant": "IMRPhenomD"}}), injections),
        "injections.xml": Sample(
            xml_table("sim_inspiral", SOURCES | {"waveform": ["IMRPhenomD"] * 2}), injections, has_rows=True
        ),
        "pipeline.toml": Sample(toml, pipeline, has_rows=True),
        "segments.txt": Sample(rows(*SPANS.T), segments(read_segments)),
        "segments.json": Sample(flag_json(), segments(read_segments)),
        "gates.txt": Sample(rows(SPANS[:, 0], [0.5] * 5, [0.25] * 5), segments(read_gates)),
        "definer.xml": Sample(xml_table("veto_definer", veto), definer),
        "factors.h5": Sample((folder / "made.h5").read_bytes(), coefficients, has_checksum=True),
        "job": Sample((folder / "kept").read_bytes(), job, has_checksum=True),
    }
