"""The model file."""

import itertools
from importlib.resources import files

import pytest
from testbed.made_up import stream

from rpstream.coincidence.network import Network
from rpstream.errors import InputError
from rpstream.io.model_file import read_model, write_model
from rpstream.model import default_model
from rpstream.pipeline.network.replay import with_candidates


def test_the_shipped_file_is_what_the_writer_gives_and_names_every_numbers_meaning(tmp_path):
    write_model(path := tmp_path / "model.toml", default_model())
    assert path.read_text() == files("rpstream.model").joinpath("default.toml").read_text()
    lines = path.read_text().splitlines()[2:]
    assert all(
        above.startswith("# ") for above, line in itertools.pairwise(lines) if " = " in line[:30] and line[0] != "#"
    )


def test_any_text_survives_as_the_source(tmp_path):
    model = default_model().model_copy(update={"source": 'a "b"\n[noise]\\ \x7f\x00 é 🌍'})
    write_model(tmp_path / "model.toml", model)
    assert read_model(tmp_path / "model.toml") == model


@pytest.mark.parametrize(
    ("text", "changed"),
    [
        ("population.bbh_rate = 0.017", "p_astro"),
        ("coincidence.typical_snr = 8", "statistic"),
        ("significance.pair_rate = 1", "far"),
    ],
)
def test_a_changed_number_changes_the_result(heavy, tmp_path, text, changed):
    (tmp_path / "model.toml").write_text(f"version = 1\n{text}\n")
    results = []
    for model in None, read_model(tmp_path / "model.toml"):
        streams = {ifo: stream(heavy, ifo, 0, 8, [(4.5, 0, 6, phase)]) for ifo, phase in (("H1", 0), ("L1", 3))}
        network = Network(heavy, streams, 1e-3, 8, 1, None, model=model)
        results += [one[changed] for one in with_candidates(network, streams) if one["type"] == "candidate"]
    shipped, ours = results
    assert ours != pytest.approx(shipped, rel=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no version"),
        ("version = 2", "its version is 2"),
        ("version = 1\nnoise.smothing = 1", r"noise\.smothing: unknown key; did you mean noise\.smoothing"),
        ("version = 1\nnoise.smoothing = nan", r"noise\.smoothing: it should be a finite number"),
        ("version = 1\nnoise.tail_rates = [1.0]", "equally long"),
        ("version = 1\nnoise = 3", "noise: "),
        ("version = ", "not valid TOML"),
    ],
)
def test_a_bad_model_is_refused_by_name(tmp_path, text, cause):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(InputError, match=rf"model\.toml: .*{cause}"):
        read_model(tmp_path / "model.toml")
