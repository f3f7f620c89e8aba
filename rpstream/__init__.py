"""Low-latency search for merging neutron stars and black holes.

The names in `__all__` are the public API. Every submodule is internal, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpstream.errors import RpstreamError

if TYPE_CHECKING:
    from rpstream.api.search import search
    from rpstream.factors.projection import RandomProjection, block_correlations, jl_dimension, sliding_correlations
    from rpstream.factors.randomized import loss_bound, randomized_qb, svd_from_qb
    from rpstream.factors.variants import bilateral_svd, projected_svd
    from rpstream.io.results.search_results import Results, read_results
    from rpstream.stream.subscriber import Subscriber
    from rpstream.studies.banks import template_matrix

__all__ = [
    "RandomProjection",
    "Results",
    "RpstreamError",
    "Subscriber",
    "bilateral_svd",
    "block_correlations",
    "jl_dimension",
    "loss_bound",
    "projected_svd",
    "randomized_qb",
    "read_results",
    "search",
    "sliding_correlations",
    "svd_from_qb",
    "template_matrix",
]

_HOMES = {
    "api.search": ("search",),
    "io.results.search_results": ("Results", "read_results"),
    "factors.projection": ("RandomProjection", "block_correlations", "jl_dimension", "sliding_correlations"),
    "factors.randomized": ("loss_bound", "randomized_qb", "svd_from_qb"),
    "factors.variants": ("bilateral_svd", "projected_svd"),
    "stream.subscriber": ("Subscriber",),
    "studies.banks": ("template_matrix",),
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts quickly.
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rpstream.{home}"), name)
    raise AttributeError(f"module 'rpstream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
