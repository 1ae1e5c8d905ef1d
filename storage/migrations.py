"""The journal's format. Version N is the result of the SQL in the folders formats/1 to formats/N.

A released folder never changes: add one instead.
"""

from pathlib import Path

_FOLDERS = sorted((Path(__file__).parent / "formats").iterdir(), key=lambda path: int(path.name))

MIGRATIONS = tuple(
    "".join(path.read_text() for path in sorted(folder.glob("*.sql"))) for folder in _FOLDERS
)
