"""Nothing that is stored depends on the name of a module or a class, so those are free to move."""

import re
import sqlite3
from contextlib import ExitStack, closing

import msgpack
import pytest

from stream_scoring.scorers.spec import build_chain
from tests.compatibility.declared import checkpoint_signatures
from tests.compatibility.resumed import unpack_home
from tests.compatibility.stored import differences, read_json, texts_in

PYTHON_NAME = re.compile(
    rb"\b(sleepward|stream_scoring|ingest|storage|dashboards|river|numpy|sklearn)\.[a-z_]+\.\w"
    rb"|\b(stream_scoring|river|numpy|sklearn|copyreg|builtins|__main__)\b|<class | object at "
)


def test_each_scorer_takes_up_the_state_in_a_releases_checkpoint(release):
    stored = read_json(release / "checkpoint-signatures.json")
    # Their shipped models now scale counts to the person, so they warm up as a new scorer does.
    stored = {spec: was for spec, was in stored.items() if not build_chain(spec).scorer.per_person}
    assert not differences(stored, checkpoint_signatures(stored))


def test_a_signature_survives_the_renaming_of_every_class_in_its_chain(release):
    specs = [*read_json(release / "checkpoint-signatures.json"), "adaptive", "adaptive+choi"]
    before = checkpoint_signatures(specs)
    chains = [build_chain(spec) for spec in specs]
    operators = [each for c in chains for each in (c.scorer, *c.rescorers, c.wear) if each]
    with ExitStack() as undo:
        for kind in {type(operator) for operator in operators}:
            for attribute in ("__name__", "__qualname__", "__module__"):
                undo.callback(setattr, kind, attribute, getattr(kind, attribute))
                setattr(kind, attribute, "renamed")
        assert checkpoint_signatures(specs) == before


def test_no_stored_file_holds_a_python_name(release):
    for path in (*release.glob("*.gz"), *release.glob("models/*")):
        texts = list(texts_in(path.read_bytes()))
        assert texts
        assert not [text for text in texts if PYTHON_NAME.search(text)], path.name


def test_checkpoints_are_plain_data(release, tmp_path):
    with closing(sqlite3.connect(unpack_home(release, tmp_path) / "data/journal.sqlite3")) as db:
        checkpoints = db.execute("SELECT checkpoint FROM streams").fetchall()
    assert checkpoints
    for (checkpoint,) in checkpoints:
        msgpack.unpackb(checkpoint, ext_hook=lambda *_: pytest.fail("it holds an object"))
