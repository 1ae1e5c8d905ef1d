"""Stores what the tests of this folder hold later code to, by running a release on simulated data.

    python -m tests.compatibility.store_release CHECKOUT/.venv/bin/sleepward LABEL

Run it once for each release. A stored release is never made again: it stands for what users have.
The passwords and tokens in it open nothing else.
"""

import getpass
import json
import re
import shutil
import socket
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.compatibility import declared, observed, stored_cluster, stored_home, stored_models
from tests.compatibility.release import Release
from tests.compatibility.resumed import LOGIN, resumed
from tests.compatibility.stored import FOLDER, texts_in, write_readable

# Those that carry a shipped wear detector are left out, since a refit may change what they keep.
_NOT_FIXED = ("adaptive", "+nonwear", "stages")


def store_surface(release, folder, out):
    run = partial(release.run, folder)
    with resumed(out, folder, release) as home:
        stored_home.store_later_finals(stored_home.carry_on(home.service, LOGIN), out)
        surface = observed.service_surface(run, home.service, home.influx, home.webhook, LOGIN)
    surface |= observed.file_surface(run, folder)
    names = [name for name in surface["scorers"] if name not in _NOT_FIXED]
    specs = ["sadeh" * name.startswith("+") + name for name in names]
    from_code, signatures = json.loads(release.run_python(folder, declared.__file__, *specs))
    write_readable(out / "surface.json", from_code | surface)
    write_readable(out / "checkpoint-signatures.json", signatures)


def check_anonymous(release, work, out):
    paths = (work, release.checkout, Path.home(), Path(__file__).parents[2])
    words = [re.escape(str(path)) for path in paths]
    words += [rf"\b{re.escape(name)}\b" for name in (socket.gethostname(), getpass.getuser())]
    pattern = re.compile("|".join(words).encode())
    for path in filter(Path.is_file, out.rglob("*")):
        for text in texts_in(path.read_bytes()):
            if found := pattern.search(text):
                sys.exit(f"{path.name} names this machine or its user: {found.string!r}")


def main(executable, label):
    if (FOLDER / label).exists():
        sys.exit(f"{label} is stored already")
    release = Release(executable)
    with tempfile.TemporaryDirectory() as work:
        (out := Path(work) / "out").mkdir()
        steps = (stored_models.store, stored_home.store, store_surface, stored_cluster.store)
        for number, step in enumerate(steps):
            (folder := Path(work) / str(number)).mkdir()
            step(release, folder, out)
        check_anonymous(release, work, out)
        shutil.copytree(out, FOLDER / label)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
