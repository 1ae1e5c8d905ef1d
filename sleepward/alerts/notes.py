"""The note and the outcome that staff add to an alert."""

import unicodedata
from typing import Annotated, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field

from sleepward.runtime.context import WriteTransaction
from storage.tables.alert_notes import Note, Outcome, add_note, notes_of
from stream_scoring.daily.alerts import Alert
from stream_scoring.errors import ConflictError

MAX_NOTE_CHARACTERS = 2000
MAX_NOTES_PER_ALERT = 100


def _plain_text(text: str) -> str:
    """Lines and tabs stay. A terminal would obey any other control character."""
    text = "\n".join(text.splitlines()).strip()
    if any(unicodedata.category(one) in ("Cc", "Cs") and one not in "\n\t" for one in text):
        raise ValueError("must be text, without control characters")
    return text


def _outcome(value: object) -> object:
    if not isinstance(value, str):
        return value
    spelled = "_".join(value.lower().replace("-", " ").split())
    if spelled and spelled not in get_args(Outcome):
        raise ValueError(f"must be one of {', '.join(get_args(Outcome))}")
    return spelled or None


NoteText = Annotated[str, Field(max_length=MAX_NOTE_CHARACTERS), AfterValidator(_plain_text)]


class NewNote(BaseModel):
    """What was found and done. A later outcome replaces an earlier one."""

    note: NoteText | None = None
    outcome: Annotated[Outcome | None, BeforeValidator(_outcome)] = None


def store(tx: WriteTransaction, who: str, alert: Alert, new: NewNote | None) -> dict[str, object]:
    """Returns what the audit record may say of it, which is never the text. Empty for no note."""
    if new is None or not (new.note or new.outcome):
        return {}
    if len(notes_of(tx.db, [alert.id]).get(alert.id, ())) >= MAX_NOTES_PER_ALERT:
        raise ConflictError(f"an alert holds at most {MAX_NOTES_PER_ALERT} notes")
    add_note(tx.db, alert.site, alert.id, Note(tx.time, who, new.note or None, new.outcome))
    return {"note": bool(new.note), "outcome": new.outcome}
