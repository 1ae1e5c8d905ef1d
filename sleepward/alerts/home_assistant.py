"""Home Assistant's MQTT discovery: retained messages that make entities of the `state` topics."""

import json

from ingest.broker.discovery import HOME_ASSISTANT, discovery_node
from sleepward.alerts.live_states import LIVE_SECONDS, REPEAT_SECONDS
from sleepward.alerts.notices import MQTT_CHANNEL
from sleepward.runtime.context import WriteTransaction
from storage import outbox
from storage.tables import home_assistant as told

# A broker without persistence forgets retained messages when it restarts.
_ANNOUNCE_EVERY_SECONDS = 3600
# Only a connected client sees a removal, and a change of settings restarts the embedded broker.
_REMOVE_AGAIN_SECONDS = 180
_SUBJECTS_PER_SLICE = 500
# `expire_after` counts from receipt, so it cannot tell that a retained state is old.
_IS_CURRENT = (
    "value_json is defined and as_timestamp(now()) - as_timestamp(value_json.time)"
    f" < {LIVE_SECONDS + REPEAT_SECONDS + 5 * 60}"
)
_ENTITIES = {
    "sensor": {
        "name": "Sleep",
        "icon": "mdi:sleep",
        "value_template": f"{{{{ value_json.state if {_IS_CURRENT} else 'missing' }}}}",
    },
    "binary_sensor": {
        "name": "Resting",
        "icon": "mdi:bed",
        "value_template": f"{{{{ value_json.rest if {_IS_CURRENT} else None }}}}",
        "payload_on": "True",
        "payload_off": "False",
    },
}


def update_entities(tx: WriteTransaction) -> bool:
    """It runs also while discovery is off, to remove what is left from when it was on."""
    db, sites, now = tx.db, tx.settings.home_assistant_sites, tx.now.uptime
    removed = told.removed_before(db, now - _REMOVE_AGAIN_SECONDS, _SUBJECTS_PER_SLICE)
    for site, subject in removed:
        remove_entities(tx, site, subject)
    unwanted = told.to_remove(db, sites, _SUBJECTS_PER_SLICE)
    due = told.to_announce(db, sites, now - _ANNOUNCE_EVERY_SECONDS, _SUBJECTS_PER_SLICE)
    for subjects, is_removed in ((unwanted, True), (due, False)):
        for site, subject in subjects:
            told.note(db, site, subject, now, is_removed=is_removed)
            _publish(tx, site, subject, is_removed=is_removed)
    return _SUBJECTS_PER_SLICE in map(len, (removed, unwanted, due))


def remove_entities(tx: WriteTransaction, site: str, subject: str) -> None:
    """For the last time: the journal keeps no trace of them."""
    if told.forget(tx.db, site, subject):
        _publish(tx, site, subject, is_removed=True)


def _publish(tx: WriteTransaction, site: str, subject: str, *, is_removed: bool) -> None:
    for component, topic in config_topics(site, subject).items():
        body = b"" if is_removed else _config(component, site, subject)
        outbox.enqueue(tx.db, MQTT_CHANNEL, (topic, body, True))


def config_topics(site: str, subject: str) -> dict[str, str]:
    node = discovery_node(site)
    return {each: f"{HOME_ASSISTANT}/{each}/{node}/{subject}/config" for each in _ENTITIES}


def _config(component: str, site: str, subject: str) -> bytes:
    """It holds ids alone: names and rooms stay off the broker."""
    own = f"sleepward/{site}/{subject}"
    config = _ENTITIES[component] | {
        "unique_id": f"{own}/{component}",
        "state_topic": f"{own}/state",
        "expire_after": 2 * REPEAT_SECONDS,
        "device": {"identifiers": [own], "name": f"{site} {subject}", "manufacturer": "Sleepward"},
    }
    return json.dumps(config).encode()
