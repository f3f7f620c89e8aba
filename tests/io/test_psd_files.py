import logging

import numpy as np
import pytest

from rpstream.errors import InputError
from rpstream.io.spectra import read_psd
from rpstream.noise.curves import curve_names, design_curve


@pytest.mark.parametrize("name", ["aLIGOZeroDetHighPower", "aLIGODesignSensitivityP1200087"])
def test_design_curves_agree_with_pycbc(name):
    from pycbc.psd import from_string

    theirs = from_string(name, 4098, 1.0, 10.0).numpy()
    np.testing.assert_allclose(read_psd(name.lower()).at(np.arange(10, 4097)), theirs[10:4097], rtol=1e-9)


def test_a_curve_leaves_out_the_extrapolation_below_its_table():
    assert design_curve("aLIGOZeroDetHighPower").frequencies[[0, -1]].tolist() == [5, 4096]
    tabulated = design_curve("aLIGODesignSensitivityP1200087")
    assert 9 <= tabulated.frequencies[0] <= 10
    assert tabulated.values.min() > 1e-48


def test_an_unknown_name_suggests_near_ones():
    assert "FromFile" not in curve_names()
    with pytest.raises(InputError, match="try aLIGOZeroDetHighPower"):
        read_psd("aLIGOZeroDetHighPowr")


@pytest.mark.parametrize(("name", "power", "said"), [("AdV_psd", 1, "a PSD"), ("GW150914_H1_ASD", 2, "an ASD")])
def test_real_text_is_told_apart_by_magnitude(data, caplog, name, power, said):
    caplog.set_level(logging.INFO)
    path = data / "psd" / f"{name}.txt"
    psd, (frequencies, values) = read_psd(str(path)), np.loadtxt(path).T
    np.testing.assert_array_equal(psd.frequencies, frequencies)
    np.testing.assert_array_equal(psd.values, values**power)
    assert said in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "0 1e-20\n5 0\n10 2e-23\n30 1e-23\n1000 3e-23\n2000 inf\n",
        "2024 run\nFrequency;PSD\n10;4,0e-46\n30;1,0e-46\n30;1,0e-46\n1000;9,0D-46\n",
        "1000,3e-23\n30,1e-23\n10,2e-23\n",
    ],
)
def test_ends_are_trimmed_and_styles_accepted(tmp_path, text):
    (tmp_path / "psd.txt").write_text(text)
    psd = read_psd(str(tmp_path / "psd.txt"))
    assert psd.frequencies.tolist() == [10, 30, 1000]
    np.testing.assert_allclose(psd.values, [4e-46, 1e-46, 9e-46])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10 1e-23\n20 0\n30 1e-23\n", "is 0 at 20 Hz"),
        ("10 1e-23\n20 -1e-23\n30 1e-23\n", "negative at 20 Hz"),
        ("10 1e-23\n30 1e-23\n20 1e-23\n", "out of order at 20 Hz"),
        ("10 0\n20 0\n", "fewer than two"),
        ("1e-23 10\n1e-23 20\n", "neither a strain ASD"),
        ("10 1e-23 1e-23\n", "line 1 has 3 columns"),
        ("n/a 1e-23\n20 1e-23\n30 1e-23\n", "line 1, frequency"),
        ("no numbers\n", "not a noise spectrum"),
        ("<LIGO_LW></LIGO_LW>", "no REAL8FrequencySeries"),
    ],
)
def test_bad_spectra_are_named(tmp_path, text, message):
    (tmp_path / "psd.txt").write_text(text)
    with pytest.raises(InputError, match=f"psd.txt: .*{message}"):
        read_psd(str(tmp_path / "psd.txt"))


@pytest.mark.filterwarnings("ignore:The module lal.series")
@pytest.mark.parametrize("name", ["psd/gwcelery_psd.xml.gz", "coinc/ligo_skymap_docs_coinc.xml"])
def test_xml_agrees_with_lal(data, name):
    import lal.series
    from igwn_ligolw.utils import load_filename

    path = str(data / name)
    theirs = lal.series.read_psd_xmldoc(load_filename(path), root_name=None)["L1"]
    for psd in (read_psd(path, "L1"), read_psd(f"{path}:l1", "V1")):
        bins = np.rint((psd.frequencies - theirs.f0) / theirs.deltaF).astype(int)
        np.testing.assert_array_equal(psd.values, theirs.data.data[bins])
        assert len(bins) > 2000


def test_xml_with_several_detectors_needs_a_choice(data):
    path = str(data / "psd/gwcelery_psd.xml.gz")
    with pytest.raises(InputError, match=r"H1, L1, V1; choose one, as in .*xml\.gz:H1"):
        read_psd(path)
    with pytest.raises(InputError, match=r"no PSD of K1 \(it has: H1, L1, V1\)"):
        read_psd(path, "K1")
