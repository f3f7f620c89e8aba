import logging
import multiprocessing
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support import CURVE, at, event_time, noise
from testbed.drifting import blended, raised_below_60_hz

from rpstream.elements.sources.archive import ArchiveSource
from rpstream.factors.fitting import Usage, fit_factors
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.banks.shard_file import read_shards, write_shards
from rpstream.io.strain.injected import Injected
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.psd import Psd
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline import assembly
from rpstream.pipeline.replay import messages_of
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.stored_fits import StoredFits

WHITENING = WhiteningFilter(Conditioning(2048, 25), CURVE)


def arrays(shards):
    return [[vars(part) for part in vars(shard).values()] for shard in shards]


def test_a_restart_reads_back_the_fit_that_would_be_made_in_memory(heavy_file, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "rpstream")
    factors = read_factors(heavy_file)
    expected = arrays(fit_factors(factors, WHITENING, Usage(1.0, 2)).shards)

    def start(stride=1.0):
        caplog.clear()
        return StoredFits(tmp_path / "fits", heavy_file)(factors, WHITENING, Usage(stride, 2), lambda: None).shards

    for said in "fitting 300 templates", "fitted to this PSD before":
        np.testing.assert_equal(arrays(start()), expected)
        assert said in caplog.text and "not kept" not in caplog.text
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    np.testing.assert_equal(arrays(start(0.5)), arrays(fit_factors(factors, WHITENING, Usage(0.5, 2)).shards))
    assert "the disk is nearly full" in caplog.text


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.7, 0.9999])
def test_a_damaged_or_short_file_is_not_used(heavy, tmp_path, share):
    write_shards(path := tmp_path / "shards", fit_factors(heavy, WHITENING, Usage(1.0)).shards)
    content = bytearray(path.read_bytes())
    assert read_shards(path)
    path.write_bytes(content[: int(share * len(content))])
    assert read_shards(path) is None
    content[int(share * len(content))] ^= 0x55
    path.write_bytes(content)
    assert read_shards(path) is None


def test_a_large_bank_follows_a_new_level_of_one_band(heavy_file, tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "WORTH_STORING", 0)
    changed = blended(noise(110), noise(110, psd=raised_below_60_hz(CURVE)), lambda t: np.clip(t - 30, 0, 1))
    source = ArchiveSource(Injected(changed, [Chirp(at(100), 35, 35, 20, CURVE, 25)]))
    settings = Settings(factors=heavy_file)
    nodes = assembly.assemble(settings, read_factors(heavy_file), source, CURVE, switch_after=25, fits=tmp_path)
    messages = list(messages_of(nodes))
    assert [round(event_time(one)) for one in messages if one["type"] == "event"] == [100]
    assert messages[-1]["factor_epoch"] == 1
    assert {why for one in messages for _, _, why in one.get("gaps", ())} == {"settling after a gap"}
    assert len(list(tmp_path.glob("*.shards"))) == 2


def test_groups_that_the_fitter_factorizes_anew_come_back(heavy_file, tmp_path):
    factors = read_factors(heavy_file)
    tilted = Psd(CURVE.frequencies, CURVE.values * (CURVE.frequencies / 100) ** -6)
    whitening = WhiteningFilter(Conditioning(2048, 25), tilted)
    expected = fit_factors(factors, whitening, Usage(1.0, 2))
    stored = StoredFits(tmp_path, heavy_file)(factors, whitening, Usage(1.0, 2), lambda: None)
    assert stored.refactorized == expected.refactorized > 0 and list(tmp_path.glob("*.shards"))
    np.testing.assert_equal(*([one.coefficients for one in fit.factors.groups] for fit in (stored, expected)))


def test_a_fitter_that_is_killed_leaves_the_work_to_the_daemon(heavy_file, tmp_path, caplog):
    def kill():
        for child in multiprocessing.active_children():
            if child.name == "fitter":
                child.kill()

    factors = read_factors(heavy_file)
    fit = StoredFits(tmp_path, heavy_file)(factors, WHITENING, Usage(1.0), kill)
    np.testing.assert_equal(arrays(fit.shards), arrays(fit_factors(factors, WHITENING, Usage(1.0)).shards))
    assert "the process that fits them died" in caplog.text
