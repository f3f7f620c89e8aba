"""Several cut-offs in one replay, and in one live network."""

from contextlib import ExitStack
from itertools import pairwise
from threading import Event
from types import SimpleNamespace

import click
import pytest
from support import NO_ESTIMATES, NO_ESTIMATES_FILE, Results, at, event_time, factors_of, json_lines, noise, search

from rpstream.bank.templates import Bank
from rpstream.cli import factorize, replay
from rpstream.errors import InputError
from rpstream.estimates.sampler import Estimator
from rpstream.injections.signals import Merger
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.results.trigger_file import read_messages
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.estimate_process import EstimateProcess
from rpstream.pipeline.loading import load_pipeline
from rpstream.pipeline.network.bands import read_bands
from rpstream.pipeline.network.live import LiveNetwork
from rpstream.pipeline.network.live_band import settings_for
from rpstream.pipeline.network.replay import replay_bands
from rpstream.pipeline.settings import Coincidence, Settings
from rpstream.report.summary import Summary

IFOS, DESIGN = ("H1", "L1"), "aLIGOZeroDetHighPower"
CUT_OFFS = 55, 80
MERGER = 28.4
SOURCES = "".join(f'detectors.{ifo}.source = {{ frames = "f", channel = "{ifo}:STRAIN" }}\n' for ifo in IFOS)


@pytest.fixture(scope="module")
def band_files(tmp_path_factory):
    """Factors of neutron stars from 40 Hz: for each cut-off, and then for the full band."""
    folder, paths = tmp_path_factory.mktemp("bands"), []
    bank = Bank.of([1.398, 1.4, 1.402], 1.4).resolved(40)
    for recipe in *({"f_high": hertz, "early_warning": True} for hertz in CUT_OFFS), {}:
        factors = factors_of(bank, **recipe)
        paths.append(folder / f"{factors.recipe.f_high:g}.h5")
        write_factors(paths[-1], bank, factors.psd, factors.recipe, factors.groups)
    return paths


def loaded(folder, band_files, text=SOURCES):
    *early, full = map(str, band_files)
    keys = f'factors = "{full}"\nearly_warning = {early}\n{NO_ESTIMATES}'
    (folder / "p.toml").write_text(f'{keys}output = {{ directory = "{folder}/out", late = 600 }}\n{text}')
    return load_pipeline(folder / "p.toml", {}, takes_bands=True)


def assert_one_chain(candidates):
    assert [one["f_final"] for one in candidates] == [55, 80, 960]
    assert [one["replaces"] for one in candidates] == [None, *(one["id"] for one in candidates[:-1])]
    assert all(early["lead"] > late["lead"] for early, late in pairwise(candidates))
    assert [event_time(one) for one in candidates] == pytest.approx([MERGER] * 3, abs=0.1)


@pytest.fixture(scope="module")
def recorded(band_files):
    """Each detector's messages, by band. The source is nearly overhead and face on."""
    merger = Merger(at(MERGER), 1.4, 1.4, 90, 0.9, 0.6, 0.3, f_lower=38, approximant="TaylorF2")
    strains = [Injected(noise(32, ifo=ifo), [merger]) for ifo in IFOS]
    return {
        factors.fingerprint: [search(factors, one, refresher={"psd": DESIGN}).messages for one in strains]
        for factors in map(read_factors, band_files)
    }


def test_a_replay_warns_twice_and_then_finds_the_merger_with_shrinking_maps(band_files, recorded, monkeypatch):
    def in_this_process(self, candidate, segments):
        return Estimator(*self._setup[:2])(candidate, segments).message()

    monkeypatch.setattr(EstimateProcess, "estimate", in_this_process)
    bands = read_bands(read_factors(band_files[2]), band_files[2], band_files[:2])
    streams = [dict(zip(IFOS, map(iter, recorded[band.factors.fingerprint]), strict=True)) for band in bands]
    found = Results(list(replay_bands(Settings(), Coincidence(), list(zip(bands, streams, strict=True)))))
    candidates, estimates = found.of("candidate"), found.of("estimate")
    assert_one_chain(candidates)
    assert [one["candidate"] for one in estimates] == [one["id"] for one in candidates]
    assert all(early["sky_area"] > late["sky_area"] for early, late in pairwise(estimates))


def test_the_command_takes_factors_in_any_order_and_keeps_a_background_for_each(band_files, tmp_path):
    strain = "--simulate", 28, "--ifo", "H1", "--ifo", "L1", "--inject", "26.4,1.4,1.4,30", "--psd", DESIGN
    flags = "--factors", band_files[1], "--factors", band_files[0], "--stride", 2, "--pipeline", NO_ESTIMATES_FILE
    outputs = "-o", tmp_path / "t.h5", "--save-background", tmp_path / "b.sqlite"
    replay.command.main(list(map(str, (*strain, *flags, *outputs))), standalone_mode=False)
    stored = Results(read_messages(tmp_path / "t.h5"))
    first, last = stored.of("candidate")
    assert (first["f_final"], last["f_final"], last["replaces"]) == (55, 80, first["id"])
    assert {one["bank"] for one in stored.of("status") + stored.events} == {last["bank"]}
    assert [one.id for one in Summary([tmp_path / "t.h5"]).candidates.items] == [last["id"]]
    early, main = read_bands(read_factors(band_files[0]), band_files[0], [band_files[1]])
    for band, name in (early, "b-55Hz.sqlite"), (main, "b.sqlite"):
        assert band.background_in(tmp_path / "b.sqlite") == tmp_path / name


def test_a_restart_between_the_warnings_goes_on_with_the_chain(band_files, recorded, tmp_path, monkeypatch):
    resumed = []

    def run_until(second):
        """In place of its daemons, each band has their messages from the start, a stride at a time."""
        stopping = Event()

        def members(settings, factors, directory, start_ns, stack):
            resumed.append(start_ns)
            streams = [iter(one) for one in recorded[factors.fingerprint]]

            def receive():
                for stream in streams:
                    for message in stream:
                        yield message
                        if message["type"] == "status":
                            break
                if message["stop_ns"] > at(second):
                    stopping.set()

            return SimpleNamespace(receive=receive, keep=id, daemons=[], statuses={}, alarms=[], malformed=0)

        monkeypatch.setattr("rpstream.pipeline.network.live_band.Members", members)
        with ExitStack() as stack:
            messages = list(LiveNetwork(loaded(tmp_path, band_files), stack).run(stopping, lambda: None))
        assert not [alarm for one in messages if one["type"] == "status" for alarm in one["alarms"]]
        return [one for one in messages if one["type"] == "candidate"]

    before, after = run_until(19), run_until(30)
    assert len(before) == 1 and resumed[:3] == [None] * 3 and all(at(13) < one < at(21) for one in resumed[3:])
    assert_one_chain(before + after)
    assert {path.name for path in (tmp_path / "out").glob("early*")} == {"early-warning-55Hz", "early-warning-80Hz"}
    assert len(list((tmp_path / "out").glob("coincs/*.xml"))) == 3
    (tmp_path / "out" / "early-warning-55Hz" / "H1-RPSTREAM-0-1.h5").write_text("A report would count its time twice.")
    assert [one.id for one in Summary([tmp_path / "out"]).candidates.items] == [after[-1]["id"]]


@pytest.mark.parametrize(("table", "expected"), [("", 3), ("trials_factor = 1", 1)])
def test_the_trials_factor_defaults_to_the_number_of_bands(band_files, tmp_path, monkeypatch, table, expected):
    def stop_here(alerts, *_):
        raise InterruptedError(alerts.trials_factor)

    monkeypatch.setattr("rpstream.pipeline.network.live.AlertProcess", stop_here)
    with ExitStack() as stack, pytest.raises(InterruptedError) as stopped:
        LiveNetwork(loaded(tmp_path, band_files, f"{SOURCES}[alerts]\n{table}"), stack)
    assert stopped.value.args == (expected,)


def test_earlier_bands_take_no_port_and_say_which_detectors_they_lack(band_files, tmp_path, logged):
    early, _, main = read_bands(read_factors(band_files[0]), band_files[0], band_files[:0:-1])
    virgo = 'detectors.V1.subscribe = "ipc://v"\n'
    pipeline = loaded(tmp_path, band_files, f'{SOURCES}{virgo}detectors.H1.output.publish = "ipc://h"')
    own = settings_for(early, pipeline).detectors
    assert list(own) == list(IFOS) and (own["H1"].factors, own["H1"].output.publish) == (band_files[0], None)
    assert "early warning at 55 Hz has only H1 and L1" in logged.text
    assert settings_for(main, pipeline).detectors == pipeline.detectors
    with pytest.raises(InputError, match="only subscribes to V1"):
        settings_for(early, loaded(tmp_path, band_files, virgo + SOURCES.splitlines()[0]))
    load_pipeline(tmp_path / "p.toml", {})
    assert "early_warning is ignored" in logged.text


def test_of_two_full_bands_the_last_counts_as_it_always_has(band_files, heavy_file, logged):
    early, main = read_bands(read_factors(band_files[2]), band_files[2], [band_files[0], heavy_file])
    assert (early.path, main.path) == (band_files[0], heavy_file)
    assert f"{band_files[2]} is not used" in logged.text


def test_factors_that_cannot_go_together_are_refused(band_files, tmp_path):
    with pytest.raises(InputError, match="both end at 55"):
        read_bands(read_factors(band_files[0]), band_files[0], [band_files[0]])
    (tmp_path / "p.toml").write_text(f'factors = "{band_files[2]}"\nearly_warning = ["{band_files[0]}"]')
    flags = "--simulate", "20", "--pipeline", str(tmp_path / "p.toml")
    with pytest.raises(click.UsageError, match="two or more detectors"):
        replay.command.main(flags, standalone_mode=False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('early_warning = "a.h5"', "early_warning: it should be a list"),
        ("early_warning = [56]", "early_warning.0: "),
        ('detectors.H1.early_warning = ["a.h5"]', "detectors.H1.early_warning: all detectors"),
    ],
)
def test_a_misused_key_is_named(tmp_path, text, cause):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_pipeline(tmp_path / "p.toml", {}, live=False, takes_bands=True)


def test_factorize_writes_a_file_for_each_cut_off(tmp_path, capsys):
    (tmp_path / "bank.txt").write_text("mass1 mass2\n1.4 1.4\n")
    flags = f"{tmp_path}/bank.txt", "--psd", DESIGN, "--f-low", "40", "--workers", "1", "-o", f"{tmp_path}/f.h5"
    factorize.command.main([*flags, "--early-warning=60.5", "--early-warning=50", "--json"], standalone_mode=False)
    written = [one["file"] for one in json_lines(capsys.readouterr().out)]
    assert written == [f"{tmp_path}/f-50Hz.h5", f"{tmp_path}/f-60.5Hz.h5"]
    recipes = [read_factors(path).recipe for path in sorted(tmp_path.glob("*.h5"))]
    assert [(one.f_high, one.early_warning) for one in recipes] == [(50, True), (60.5, True)]
