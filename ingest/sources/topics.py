"""MQTT topic filters."""

from itertools import zip_longest

MAX_FILTER_CHARACTERS = 256


def checked_filter(topic: str) -> str:
    *levels, last = topic.split("/")
    wildcards = [level for level in (*levels, last) if "+" in level or "#" in level]
    if "#" in levels or any(len(level) > 1 for level in wildcards):
        raise ValueError("+ stands for one whole level, and # for all the last ones")
    if not (0 < len(topic) <= MAX_FILTER_CHARACTERS and topic.isprintable()):
        raise ValueError(f"must be 1 to {MAX_FILTER_CHARACTERS} printable characters")
    return topic


def overlap(one: str, other: str) -> bool:
    """Whether some topic matches both. Either may be a plain topic."""
    for levels in zip_longest(one.split("/"), other.split("/")):
        if "#" in levels:
            return True
        if None in levels or (levels[0] != levels[1] and "+" not in levels):
            return False
    return True
