"""Imported first by each peer's driver: one thread, and no network."""

import os
import sys
from importlib import resources
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def supply_leap_seconds(cache: Path) -> None:
    """SGNL's `gpstime` downloads this table on import unless it finds a current one."""
    os.environ["XDG_CACHE_HOME"] = str(cache)
    (cache / "gpstime").mkdir(parents=True, exist_ok=True)
    (cache / "gpstime" / "leapseconds").write_text(
        resources.files("tzdata.zoneinfo").joinpath("leapseconds").read_text()
    )


def _forbid_sockets(event: str, _: tuple) -> None:
    if event.startswith("socket.") and event != "socket.gethostname" and event != "socket.__new__":
        raise OSError(f"a benchmark may not use the network ({event})")


sys.addaudithook(_forbid_sockets)
