"""What things are called on the nodes. deploy/cluster/configure uses the same subjects."""

from collections.abc import Sequence

# The MQTT listener's own stream. Its PUBACK covers this one alone, so the workers read from it.
MESSAGES = "$MQTT_msgs"
RETAINED = "$MQTT_rmsgs"
# Devices' topics as the nodes map them, and what the listener puts before a subject to store it.
PUBLISHED, STORED_PREFIX = "partition.*.*.*.*", "$MQTT.msgs."
# Its metadata holds the format and the number of partitions. Format 1 kept its snapshots in it.
SNAPSHOTS = "SLEEPWARD_SNAPSHOTS"
# The journal that belongs to no site: accounts, sessions and devices' credentials.
SHARED = "shared"
HEARTBEATS = "cluster.v1.roster"
COUNT_REQUEST, COUNT_REPLY = "cluster.v1.how-many", "cluster.v1.this-many"


def partition_of(site: str, count: int) -> int:
    """As the nodes' `partition` function has it: 32-bit FNV-1a."""
    digest = 0x811C9DC5
    for byte in site.encode():
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return digest % count


def partitions_of(sites: Sequence[str] | None, count: int) -> list[int]:
    """All of them for None."""
    return sorted(range(count) if sites is None else {partition_of(site, count) for site in sites})


def consumer(partition: int) -> str:
    return f"sleepward-{partition}"


def messages_prefix(partition: int) -> str:
    return f"{STORED_PREFIX}partition.{partition}."


def retained_readings(site: str, device: str) -> str:
    return f"$MQTT.rmsgs.partition.*.{site}.{device}.*"


def log_stream(journal: int | str) -> str:
    return f"SLEEPWARD_LOG_{journal}"


def log_subject(journal: int | str, kind: str) -> str:
    return f"cluster.v1.log.{journal}.{kind}"


def snapshot_subject(journal: int | str, snapshot: str) -> str:
    return f"cluster.v1.snapshot.{journal}.{snapshot}"


def bucket(journal: int | str) -> str:
    return f"SLEEPWARD_SNAPSHOTS_{journal}"


def requests(partition: int) -> str:
    return f"cluster.v1.request.{partition}"
