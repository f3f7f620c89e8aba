"""Say when memory is to be freed. What is said to glibc's allocator does nothing with another C library."""

import atexit
import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LIBRARY = ctypes.CDLL(None)


def keep_freed_arrays() -> None:
    """Sets the limits to which glibc rises by itself, unless the environment has fixed them."""
    if mallopt := getattr(_LIBRARY, "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def return_freed_memory() -> None:
    """Work on a large bank leaves hundreds of megabytes of holes between the arrays that stay."""
    if trim := getattr(_LIBRARY, "malloc_trim", None):
        trim(0)


def skip_last_collection() -> None:
    """For a process of our own. Looking for cycles among SciPy's objects as it ends is a third of a short command."""
    atexit.register(gc.freeze)
