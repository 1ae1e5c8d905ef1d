"""Streams kept in memory, whose checkpoints lag behind, against the whole file."""

import json
import random
import sqlite3

import pytest

from ingest.admission import Batch
from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from ingest.messages.validation import validate
from sleepward.processing import storing
from storage.tables.progress import get_checkpoint
from stream_scoring.engine.batching import Scoring
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.streams import START, epochs_of


def counts(size, seed=1):
    draw = random.Random(seed)
    return [draw.choice([0, 0, 0, 20, 400]) * (n // 40 % 2) for n in range(size)]


def finals(ward):
    ward.wait(7 * 60)
    return [(row.final, row.rest_final) for row in ward.rows("w")]


def of_file(epochs, spec):
    scored = score_recording(Recording(epochs), Scoring(spec, spec))
    return list(zip(*scored.final.tolist(), strict=True))


def saved(ward):
    with ward.context.read() as tx:
        return get_checkpoint(tx.db, "streams", 1)


@pytest.mark.parametrize("spec", ["adaptive", "sadeh+webster-rules"])
def test_a_restart_at_any_epoch_changes_no_state(new_ward, spec):
    ward, epochs, draw = (
        new_ward(scorer=spec, rest_scorer=spec),
        epochs_of(counts(200)),
        random.Random(2),
    )
    ward.now, checkpoints = START + 86_400, set()
    for epoch in epochs:
        ward.send("w", [epoch])
        checkpoints.add(saved(ward))
        if draw.random() < 0.2:
            ward.restart()
    assert len(checkpoints) <= 2 + len(epochs) // storing.EPOCHS_PER_FOLD
    scored = score_recording(Recording(epochs), Scoring(spec, spec))
    assert [row.provisional for row in ward.rows("w")] == scored.provisional[0].tolist()
    assert finals(ward) == of_file(epochs, spec)


def test_late_data_is_not_played_again_as_if_it_had_come_in_time(ward):
    epochs = epochs_of([0] * 20 + [None] + [0] * 20)
    ward.now = START + 86_400
    for epoch in epochs:
        ward.send("w", [epoch])
        if epoch.time == START + 21 * 60:
            ward.send("w", [epochs[20]._replace(count=9000)])
            ward.restart()
    assert finals(ward) == of_file(epochs, "cole-kripke")


def test_a_failed_commit_leaves_no_trace_in_memory(ward, monkeypatch):
    epochs = epochs_of(counts(90))
    ward.now = START + 86_400
    ward.send("w", epochs[:45])

    body = json.dumps(message_body(epochs[45:47])).encode()
    valid, _ = validate([Delivery("sleepward/oak/w/epochs", body, 0)], ward.now)

    def fail(*_, **__):
        raise sqlite3.OperationalError

    with monkeypatch.context() as patch:
        patch.setattr(storing, "save_progress", fail)
        with pytest.raises(sqlite3.OperationalError):
            ward.processor.commit(Batch(valid))
    ward.send("w", epochs[45:])
    assert finals(ward) == of_file(epochs, "cole-kripke")


@pytest.mark.parametrize(("old", "new"), [("sadeh", "cole-kripke"), ("cole-kripke", "sadeh")])
def test_a_change_of_scorer_between_checkpoints_skips_and_repeats_no_final(new_ward, old, new):
    ward, epochs = new_ward(scorer=old, rest_scorer=old), epochs_of(counts(120))
    ward.now = START + 86_400
    ward.send("w", epochs[:50])
    checkpoint = saved(ward)
    for epoch in epochs[50:53]:
        ward.send("w", [epoch])
    assert saved(ward) == checkpoint
    done = sum(row.final is not None for row in ward.rows("w"))
    ward.restart(scorer=new, rest_scorer=new)
    ward.send("w", epochs[53:])
    ward.wait(0)
    assert finals(ward) == of_file(epochs, old)[:done] + of_file(epochs, new)[done:]
