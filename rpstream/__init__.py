"""Low-latency search for merging neutron stars and black holes.

The names in `__all__` are the public API. Every submodule is internal, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpstream.errors import RpstreamError

if TYPE_CHECKING:
    from rpstream.stream.subscriber import Subscriber

__all__ = ["RpstreamError", "Subscriber"]

_HOMES = {"Subscriber": "rpstream.stream.subscriber"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts quickly.
    if name not in _HOMES:
        raise AttributeError(f"module 'rpstream' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
