"""How large a file may be. docs/research/files.md lists these."""

from stream_scoring.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_EPOCHS = 10_000_000
# Raw acceleration is read in blocks. Its epochs carry some 30 features, and take 5 kB each.
MAX_RAW_BYTES = 32 * 2**30
MAX_RAW_EPOCHS = 300_000
MAX_KEPT_SAMPLES = 30_000_000  # for `replay`, which publishes a longer file's epochs instead
MAX_LINE_CHARACTERS = 65_536
MAX_COLUMNS = 100  # those further right are ignored
# Recordings compress 5 to 30 times. A ratio above this is taken for a decompression bomb.
MAX_PACKING_RATIO = 200
_ALWAYS_UNPACKED_BYTES = 16 * 2**20


def unpacking_limit(packed_bytes: int, most: int = MAX_FILE_BYTES) -> int:
    """A pipe's `packed_bytes` are 0, for unknown."""
    return min(most, max(_ALWAYS_UNPACKED_BYTES, packed_bytes * MAX_PACKING_RATIO or most))


def check_unpacked_size(unpacked_bytes: int, packed_bytes: int, most: int = MAX_FILE_BYTES) -> None:
    if unpacked_bytes > unpacking_limit(packed_bytes, most):
        raise InputError(
            f"unpacks to more than the limit of {most // 2**20:,} MiB, "
            f"or of {MAX_PACKING_RATIO} times its size"
        )


def check_rows(rows: int) -> None:
    if rows > MAX_EPOCHS:
        raise InputError(f"has more than the limit of {MAX_EPOCHS:,} rows")
