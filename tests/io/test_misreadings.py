"""Files and flags that could be taken for something that they do not say."""

import click
import h5py
import numpy as np
import pytest
import support
from support import CURVE, START, at

from rpstream.bank.space import PRESETS
from rpstream.cli.bank import _overridden
from rpstream.cli.main import COMMANDS, rpstream
from rpstream.cli.repeats import Once, overridden
from rpstream.cli.strain import ChosenStrain
from rpstream.errors import InputError
from rpstream.io.banks import read_bank
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain import open_strain


def write_levels(folder, names):
    """The samples of each file are its place in `names`, from 1."""
    for level, name in enumerate(names, start=1):
        samples = np.full(1024, float(level))
        if name.endswith("gwf"):
            write_frame_file(folder / name, {"STRAIN": Series(at(0), 1024, samples)})
        else:
            with h5py.File(folder / name, "w") as file:
                file.create_dataset("STRAIN", data=samples).attrs.update(x0=START, dx=1 / 1024)


def levels(folder, channel):
    return {one.ifo: one.read(one.start, one.start + 1)[0] for one in open_strain([folder], channel)}


@pytest.mark.parametrize("suffix", ["gwf", "hdf5"])
@pytest.mark.parametrize(("site", "form"), [("E", "E-{}_X-1400000000-1"), ("E", "{}_x"), ("C", "C-{}_X-1400000000-1")])
def test_the_detector_in_a_name_is_believed(tmp_path, site, form, suffix):
    write_levels(tmp_path, [f"{form.format(f'{site}{number}')}.{suffix}" for number in "123"])
    assert levels(tmp_path, f"{site}2:STRAIN") == levels(tmp_path, f"{site}2") == {f"{site}2": 2}
    assert levels(tmp_path, None) == {f"{site}{number}": number for number in (1, 2, 3)}


def test_files_without_a_detector_that_disagree_are_not_one_detector(tmp_path):
    write_levels(tmp_path, ["north.gwf", "south.gwf"])
    with pytest.raises(InputError, match=r"south\.gwf: it names no detector, and differs from .*north\.gwf"):
        levels(tmp_path, "E2:STRAIN")


@pytest.mark.parametrize("time", ["abc", "", "#VALUE!", "1400000000.0x", "nan", "0", "2024-05-17 16:53:02"])
@pytest.mark.parametrize("header", ["", "time,strain\n"])
def test_a_bad_time_in_the_first_row_is_refused(tmp_path, header, time):
    rows = [f"{START + number / 1024:.6f},1e-21\n" for number in range(2048)]
    (path := tmp_path / "H1.csv").write_text("Run 3\n" + header + "".join(rows))
    assert open_strain([path])[0].segments == [(START * 1024, (START + 2) * 1024)]
    path.write_text(f"{header}{time},1e-21\n" + "".join(rows[1:]))
    with pytest.raises(InputError, match=r"H1\.csv: (line [12]|the time column)"):
        open_strain([path])


@pytest.mark.parametrize("name", ["chi", "s1", "S_2", "spin1", "chi_eff", "a1", "sz1", "χ1", "aligned_spin"])
def test_a_spin_column_that_is_not_read_is_named(tmp_path, caplog, name):
    (path := tmp_path / "bank.csv").write_text(f"mass1,mass2,{name},chisq\n30,20,0.5,1\n")
    assert read_bank(path).spin1z == [0]
    (warning,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert f"ignoring {name};" in warning


@pytest.mark.parametrize(
    ("end", "rows"), [("31,21", 2), ("31,21,", 2), ("31,21,\n", 2), ("", 1), ("31", 0), ('31,"', 0)]
)
def test_an_xml_table_must_end_with_a_whole_row(tmp_path, end, rows):
    columns = '<Column Name="mass1" Type="real_4"/><Column Name="mass2" Type="real_4"/>'
    stream = f'<Stream Name="sngl_inspiral:table" Delimiter="," Type="Local">30,20,{end}</Stream>'
    path = tmp_path / "bank.xml"
    path.write_text(f'<LIGO_LW><Table Name="sngl_inspiral:table">{columns}{stream}</Table></LIGO_LW>')
    if rows:
        assert len(read_bank(path)) == rows
    else:
        with pytest.raises(InputError, match="ends in the middle of a row"):
            read_bank(path)


def test_spins_along_the_orbital_momentum_are_aligned_spins(tmp_path):
    (path := tmp_path / "bank.csv").write_text("m1,m2,chi1L,chi2_l,spin2z\n30,20,0.5,0.1,0.2\n")
    assert (read_bank(path).spin1z, read_bank(path).spin2z) == ([0.5], [0.2])


@pytest.mark.parametrize(
    ("preset", "limits", "neutron_stars", "is_said"),
    [
        ("bns", {"spin": 0.4}, 0.4, False),
        ("bns", {"spin": 0.4, "ns_spin": 0.1}, 0.1, False),
        ("all-sky", {"spin": 0.0}, 0, False),
        ("all-sky", {"spin": 0.4, "mass1": (1, 2), "mass2": (1, 2)}, 0.4, False),
        ("nsbh", {"spin": 0.4}, 0.05, True),
    ],
)
def test_spin_overrides_a_preset(caplog, preset, limits, neutron_stars, is_said):
    assert _overridden(PRESETS[preset], limits).neutron_star_spin == neutron_stars
    assert ("--ns-spin" in caplog.text) == is_said


@pytest.mark.parametrize("name", COMMANDS)
def test_no_flag_loses_its_first_value_in_silence(name):
    context = click.Context(rpstream)
    command = rpstream.get_command(context, name)
    for option in command.params:
        if isinstance(option, click.Option) and not option.is_flag:
            first, second = [option.opts[0], *["1"] * option.nargs], [option.opts[-1], *["2"] * option.nargs]
            assert not list(overridden(command, context, first * 2))
            if isinstance(option, Once):
                with pytest.raises(click.UsageError, match=f"{option.opts[-1]} is given more than once, as 1 and 2"):
                    list(overridden(command, context, first + second))
            else:
                warnings = list(overridden(command, context, first + second))
                assert [one.split()[0] for one in warnings] == option.opts[-1:] * (not option.multiple)


def test_the_command_says_which_value_it_uses():
    result = support.rpstream("replay", "--stride=2", "--stride", 4, check=False)
    assert "--stride is given more than once: 4 is used, and not 2" in result.stderr


def test_an_injection_has_its_snr_in_each_detectors_noise(tmp_path):
    frequencies = np.arange(10.0, 2048)
    series = "".join(
        f'<LIGO_LW Name="REAL8FrequencySeries"><Param Name="instrument" Type="lstring">{ifo}</Param>'
        '<Param Name="f0" Type="real_8">10</Param><Array Name="psd" Type="real_8">'
        f'<Dim Scale="1">{len(frequencies)}</Dim><Dim>2</Dim><Stream Delimiter=" " Type="Local">'
        + " ".join(f"0 {level * value}" for value in CURVE.at(frequencies))
        + "</Stream></Array></LIGO_LW>"
        for ifo, level in [("H1", 1), ("V1", 4)]
    )
    (tmp_path / "psd.xml").write_text(f"<LIGO_LW>{series}</LIGO_LW>")
    chosen = ChosenStrain.open(None, [], None, None, 16, str(tmp_path / "psd.xml"), ["H1", "V1"], 0, ["12,30,28,15"])
    hanford, virgo = (np.std(one.signals[0].strain(one.ifo, 2048)) for one in chosen.with_injections(20))
    assert virgo / hanford == pytest.approx(2)
    assert len(chosen.signals(20)) == 1
