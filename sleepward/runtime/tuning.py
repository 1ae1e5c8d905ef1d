"""Process-wide settings of the allocator and the libraries, made before the work begins."""

import ctypes
import gc
import os

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def tune_process() -> None:
    # Our matrices are small: more threads only slow the start and fight the event loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Epochs are small tuples without cycles, which the default would scan over and over.
    # The threshold is above the number of objects that a backlog's batch makes and then frees.
    gc.set_threshold(500_000)
    # Otherwise glibc hands each batch's arrays back to the kernel, and faults them in again.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_TRIM_THRESHOLD, 2**25)
        mallopt(_M_MMAP_THRESHOLD, 2**24)
        mallopt(_M_ARENA_MAX, 1)  # or each thread would keep that much
