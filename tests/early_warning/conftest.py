import pytest
from support import factors_of

from rpstream.bank.templates import Bank
from rpstream.io.banks.factor_file import write_factors

CUT_OFFS = 55, 80


@pytest.fixture(scope="session")
def band_files(tmp_path_factory):
    """Factors of neutron stars from 40 Hz: for each cut-off, and then for the full band."""
    folder, paths = tmp_path_factory.mktemp("bands"), []
    bank = Bank.of([1.398, 1.4, 1.402], 1.4).resolved(40)
    for recipe in *({"f_high": hertz, "early_warning": True} for hertz in CUT_OFFS), {}:
        factors = factors_of(bank, **recipe)
        paths.append(folder / f"{factors.recipe.f_high:g}.h5")
        write_factors(paths[-1], bank, factors.psd, factors.recipe, factors.groups)
    return paths
