"""Works a resident's nights, baseline and alerts out again, in the transaction of a correction."""

from sleepward.alerts import lifecycle
from sleepward.processing import reaggregation
from sleepward.runtime.context import WriteTransaction
from storage.tables import progress, summaries
from storage.tables.epochs import last_epoch_time
from storage.tables.subjects import Subject

# A night or a rhythm is stamped at most this long before the data that changes it.
SUMMARY_SECONDS = 3 * 86_400


def after_moved_epochs(tx: WriteTransaction, subject: Subject, since: int) -> None:
    db, key = tx.db, subject.key
    progress.forget(db, key, "monitors")
    if last_epoch_time(db, key) is None:
        progress.forget(db, key, "streams", "progress")
        summaries.delete_summaries(db, key, "")
        lifecycle.resolve_all(tx, subject, raised_from=since, categories=("rhythm", "live"))
    elif fresh := reaggregation.reaggregate(tx, subject, since - 86_400):
        reaggregation.apply(tx, subject, fresh)
