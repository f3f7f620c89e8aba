"""Run PyCBC's programs, each in a fork of a process that has already paid for importing PyCBC."""

import multiprocessing
import runpy
import shutil
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import h5py

_PRELOADED = "events.stat", "fft.fftw", "filter", "inject", "io", "psd", "strain", "vetoes", "waveform"


@dataclass(frozen=True)
class Step:
    """`options` maps each flag, without its dashes, to a value or a list of them."""

    program: str
    output: Path
    options: dict[str, object]
    output_flag: str = "output-file"


def run_steps(steps: Iterable[Step], jobs: int) -> None:
    """Those whose output does not exist yet, in any order."""
    if not (wanted := [step for step in steps if not step.output.exists()]):
        return
    for module in _PRELOADED:
        import_module(f"pycbc.{module}")
    with multiprocessing.get_context("fork").Pool(jobs, maxtasksperchild=1) as pool:
        seconds = sum(pool.imap_unordered(_run, wanted))
    print(f"{len(wanted)} × {wanted[0].program}: {seconds:.0f} s of CPU", flush=True)


def _run(step: Step) -> float:
    began, partial = time.process_time(), step.output.with_name(f"partial-{step.output.name}")
    partial.unlink(missing_ok=True)
    beside_python = Path(sys.executable).with_name(step.program)
    sys.argv = [shutil.which(step.program) or str(beside_python)]
    for flag, value in (step.options | {step.output_flag: partial}).items():
        sys.argv += [f"--{flag}", *map(str, value if isinstance(value, list) else [value])]
    if "psd-file" in step.options:
        _allow_psd_variation()
    try:
        variables = runpy.run_path(sys.argv[0], run_name="__main__")
    except (Exception, SystemExit) as error:
        raise RuntimeError(f"{step.program} did not make {step.output}: {error!r}") from error
    # Some leave their output for the interpreter's exit to close, which a fork skips.
    for value in variables.values():
        if isinstance(file := getattr(value, "f", value), h5py.File):
            file.close()
    partial.rename(step.output)
    return time.process_time() - began


def _allow_psd_variation() -> None:
    """pycbc_inspiral takes that statistic's averaging from --psd-estimation, which it refuses beside --psd-file."""
    psd = import_module("pycbc.psd")
    original = psd.calc_filt_psd_variation

    def by_median(*arguments: object) -> object:
        *lengths, _, f_low, f_high = arguments
        return original(*lengths, "median", f_low, f_high)

    psd.calc_filt_psd_variation = by_median
