"""The journal's format. Version N is the result of the SQL in the folders 1 to N.

A released folder never changes: add one instead. tests/compatibility opens each release's journal.
"""

from itertools import count, takewhile
from pathlib import Path

_FORMATS = Path(__file__).parent

MIGRATIONS = tuple(
    "".join(path.read_text(encoding="utf-8") for path in sorted(folder.glob("[!.]*.sql")))
    for folder in takewhile(Path.is_dir, (_FORMATS / str(version) for version in count(1)))
)
