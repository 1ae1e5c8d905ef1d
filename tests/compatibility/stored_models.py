"""Model files that a release has trained on simulated days, and the states that it gave."""

import shutil

from tests.compatibility.simulated import DAY, write_recording
from tests.compatibility.stored import write_packed
from tests.support.servers import rows_of

STAGES = ("adaptive", "nonwear", "hmm", "lda")
# It names its wear detector, so that nothing rests on a shipped model, which may be refitted.
ADAPTIVE = "adaptive:model=adaptive.json+nonwear:model=nonwear.json"
SPECS = (ADAPTIVE, "hmm:model=hmm.json", "lda:model=lda.json")


def store(release, folder, out):
    (folder / "labelled").mkdir()
    for n in range(3):
        on_table = range(700 + 100 * n, 1000 + 100 * n)
        path = folder / "labelled" / f"{n}.csv"
        write_recording(path, f"labelled {n}", 0, 2 * DAY, labelled=True, still=on_table)
    (out / "models").mkdir()
    for stage in STAGES:
        release.run(folder, "train", stage, "labelled", "--out", out / "models" / f"{stage}.json")
    copy(out, folder)
    tables = {spec: rows_of(release.run(folder, *score_command(folder, spec))) for spec in SPECS}
    write_packed(out / "model-states.json.gz", tables)


def copy(stored, folder):
    shutil.copytree(stored / "models", folder, dirs_exist_ok=True)


def score_command(folder, spec):
    """For a day with a spell on the table and some lost epochs, in a folder with the models."""
    path = write_recording(
        folder / "day.csv", "day", 0, DAY, still=range(800, 1100), lost=range(300, 310)
    )
    return "score", path, "--scorer", spec, "--rest-scorer", spec
