"""Turn the `[projector]` table into Ω, say what it costs, and refuse one that cannot fit in memory."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.factors.projection import COLUMNS_AT_ONCE, KEPT_BYTES, RandomProjection, jl_dimension
from rpstream.factors.sketching import SAMPLES_AT_ONCE, window_length
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.pipeline.settings import Settings
from rpstream.stream.runner import QUEUE_LENGTH
from rpstream.stream.wire import LARGEST_FRAME

log = logging.getLogger(__name__)

DEFAULT_DISTORTION = 0.1


def configured_projection(settings: Settings, factors: Factors) -> RandomProjection | None:
    """None stands for tiles."""
    table = settings.projector
    if table.kind == "tiles":
        if table.dimension:
            raise InputError("--dimension (projector.dimension): tiles choose their own; give another --projector")
        return None
    dimension = table.dimension or jl_dimension(2 * len(factors.bank), DEFAULT_DISTORTION)
    projection = RandomProjection(table.kind, window_length(factors), dimension, table.seed)
    _require_room(projection, factors, settings)
    log.warning(
        "the %s projector folds the noise of %d samples into %d dimensions: signals keep %.0f%% of their SNR, "
        "and the search %.2g%% of its volume; --projector tiles does not fold noise",
        table.kind,
        projection.length,
        dimension,
        100 * projection.snr_kept,
        100 * projection.snr_kept**3,
    )
    return projection


def _require_room(projection: RandomProjection, factors: Factors, settings: Settings) -> None:
    ranks, length, dimension = [group.rank for group in factors.groups], projection.length, projection.dimension
    sketches = 4 * dimension * round(settings.stride * SNR_RATE)
    batch = min(sum(ranks), SAMPLES_AT_ONCE // length + max(ranks))
    parts = {
        "projected rows": 2 * 8 * sum(ranks) * dimension,  # A refresh holds two sets.
        "queued sketches": (2 * QUEUE_LENGTH + 2) * sketches,
        "working space": KEPT_BYTES + length * (48 * batch + 24 * COLUMNS_AT_ONCE),
    }
    choice = f"--dimension {dimension} with {sum(ranks)} rows of {length} samples"
    if (needed := sum(parts.values())) > (memory := _memory()):
        shares = ", ".join(f"{name} {size / 1e9:.1f}" for name, size in parts.items())
        raise InputError(f"{choice} needs {needed / 1e9:.1f} GB ({shares}), but there are {memory / 1e9:.1f} GB")
    if (largest := max(sketches, 8 * batch * dimension)) > LARGEST_FRAME:
        raise InputError(f"{choice} needs messages of {largest / 1e9:.2f} GB; the most is {LARGEST_FRAME / 1e9:.2f} GB")


def _memory() -> int:
    """Bytes: the machine's, or a container's limit."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory
