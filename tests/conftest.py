import logging
import os
from pathlib import Path

# Before NumPy is imported: tests run side by side, and BLAS threads would only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

# Sky maps and large fits take only idle time, which other tests of a higher priority would not leave them.
os.nice(19)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

collect_ignore_glob = ["released/*/make.py"]  # Only the release that each pins can import it.


@pytest.fixture(scope="session")
def data():
    """The folder of real strain, banks and spectra."""
    folder = Path(os.environ.get("RPSTREAM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set RPSTREAM_TEST_DATA to its folder")
    return folder.resolve()


@pytest.fixture(scope="session")
def heavy():
    """Factors of 300 black-hole templates from 25 Hz. Rows 0 and 1 are 35 + 35 and 36 + 29 without spin."""
    from support import factors_of, random_bank

    bank = random_bank(300, (10, 45), (8, 40), spin=0.3)
    bank.mass1[:2], bank.mass2[:2], bank.spin1z[:2], bank.spin2z[:2] = [35, 36], [35, 29], 0, 0
    return factors_of(bank)


@pytest.fixture(scope="session")
def heavy_file(heavy, tmp_path_factory):
    from rpstream.io.banks.factor_file import write_factors

    path = tmp_path_factory.mktemp("factors") / "heavy.h5"
    write_factors(path, heavy.bank, heavy.psd, heavy.recipe, heavy.groups)
    return path


@pytest.fixture
def logged(caplog, monkeypatch):
    """`caplog`, even after a command that ran in this process has given the log a handler of its own."""
    monkeypatch.setattr(logging.getLogger("rpstream"), "propagate", True)
    return caplog
