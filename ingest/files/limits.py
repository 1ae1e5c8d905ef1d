"""How large a file may be. docs/research/files.md lists these."""

from stream_scoring.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_EPOCHS = 10_000_000
MAX_LINE_CHARACTERS = 65_536
MAX_COLUMNS = 100  # those further right are ignored
# Recordings compress 5 to 30 times. A ratio above this is taken for a decompression bomb.
MAX_PACKING_RATIO = 200
_ALWAYS_UNPACKED_BYTES = 16 * 2**20


def unpacking_limit(packed_bytes: int) -> int:
    return min(MAX_FILE_BYTES, max(_ALWAYS_UNPACKED_BYTES, packed_bytes * MAX_PACKING_RATIO))


def check_unpacked_size(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > unpacking_limit(packed_bytes):
        raise InputError(
            f"unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB, "
            f"or of {MAX_PACKING_RATIO} times its size"
        )


def check_rows(rows: int) -> None:
    if rows > MAX_EPOCHS:
        raise InputError(f"has more than the limit of {MAX_EPOCHS:,} rows")
