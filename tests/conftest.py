import os
from pathlib import Path

# Before NumPy is imported: tests run side by side, and BLAS threads would only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real strain, banks and spectra."""
    folder = Path(os.environ.get("RPSTREAM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set RPSTREAM_TEST_DATA to its folder")
    return folder.resolve()
