"""`sleepward train`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import FileTimezone
from stream_scoring.errors import InputError


@with_file_options
def train(
    operator: Annotated[
        str, Argument(metavar="NAME", help="What to fit, as adaptive or lda:features=pca.")
    ],
    paths: Annotated[
        list[Path], Argument(metavar="PATH...", help="Labelled recordings, or folders of them.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The model file to write.")],
    force: Annotated[bool, Option("--force", help="Replace that file if it exists.")] = False,
    timezone: FileTimezone = None,
    *,
    file_options: FileOptions,
) -> None:
    """Fit a learned operator to your own labelled recordings, and print its SPEC."""
    from sleepward.evaluation.labelled_files import read_labelled, write_whole
    from sleepward.runtime.progress_bar import ProgressBar
    from sleepward.settings import load_settings
    from stream_scoring.training.registry import fitted_spec, trainer_for

    trainer, zone = trainer_for(operator), load_settings(timezone=timezone).timezone
    # Checked first, because the fit can take minutes.
    if out.exists() and not (force and out.is_file()):
        raise InputError(f"{out} exists; choose another name, or replace a file with --force")
    if not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise InputError(f"cannot write {out}: {out.parent} is not a writable folder")
    with ProgressBar() as progress:
        files = read_labelled(paths, progress, zone=zone, options=file_options)
        model = trainer([file.recording for file in files], progress)
    # File names can be residents' names, so the model holds none.
    write_whole(out, model.to_json(f"{len(files)} of a site's own recordings"))
    print(fitted_spec(operator, out))
