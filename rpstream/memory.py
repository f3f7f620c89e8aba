"""Tell glibc's allocator when to keep freed memory, and when to return it. With another C library this does nothing."""

import ctypes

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
