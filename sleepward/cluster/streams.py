"""Makes the streams and consumers that are missing. Any number of workers may do so at once."""

import nats.errors

from sleepward.cluster import names
from sleepward.cluster.bus import ANSWER_SECONDS, Bus, ClusterError
from sleepward.cluster.lease import GROUP, MAX_BATCH_MESSAGES
from stream_scoring.errors import InputError

FORMAT = 1
REPLICAS = 3
_NANOSECONDS = 10**9


async def partition_count(bus: Bus) -> int:
    """As the cluster was first set up."""
    info = await bus.find(f"STREAM.INFO.{names.SNAPSHOTS}")
    if info is None:
        raise InputError("the cluster is not set up yet; start a worker first")
    stored = info["config"]["metadata"]
    if int(stored["format"]) > FORMAT:
        raise InputError(f"the cluster has format {stored['format']}, and needs a newer Sleepward")
    return int(stored["partitions"])


async def set_up(bus: Bus, lease_seconds: float) -> int:
    """Returns the number of partitions."""
    count = await _count_on_node(bus)
    metadata = {"format": str(FORMAT), "partitions": str(count)}
    subject = names.snapshot_subject("*", "*")
    await _add_stream(bus, names.SNAPSHOTS, subject, allow_direct=True, metadata=metadata)
    if (stored := await partition_count(bus)) != count:
        raise InputError(f"this node has {count} partitions, but the cluster's data has {stored}")
    # The gateway makes it only at its first connection, and keeps nothing that no consumer wants.
    await _add_stream(bus, names.MESSAGES, "$MQTT.msgs.>", retention="interest")
    for journal in (names.SHARED, *map(str, range(count))):
        subject = names.log_subject(journal, "*")
        await _add_stream(bus, names.log_stream(journal), subject, allow_direct=True)
    for partition in range(count):
        await _add_consumer(bus, partition, lease_seconds)
    return count


async def _count_on_node(bus: Bus) -> int:
    """A node's configuration maps the question to a subject that ends in the answer."""
    token = bus.client.new_inbox().rpartition(".")[2]
    answers = await bus.client.subscribe(f"{names.COUNT_ANSWER}.{token}.*", max_msgs=1)
    await bus.publish(f"{names.COUNT_QUESTION}.{token}")
    try:
        return int((await answers.next_msg(3 * ANSWER_SECONDS)).subject.rpartition(".")[2])
    except nats.errors.Error:
        if not bus.client.is_connected:
            raise ClusterError("no connection to any node") from None
        raise InputError("the node has no partitions; use deploy/cluster/configure") from None


async def _add_stream(bus: Bus, name: str, subject: str, **options: object) -> None:
    if not await bus.find(f"STREAM.INFO.{name}"):
        await bus.api(
            f"STREAM.CREATE.{name}",
            name=name,
            subjects=[subject],
            storage="file",
            num_replicas=REPLICAS,
            **options,
        )


async def _add_consumer(bus: Bus, partition: int, lease_seconds: float) -> None:
    name, timeout = names.consumer(partition), round(lease_seconds * _NANOSECONDS)
    info = await bus.find(f"CONSUMER.INFO.{names.MESSAGES}.{name}")
    if info and info["config"]["priority_timeout"] == timeout:
        return
    config = {
        "durable_name": name,
        "filter_subject": f"{names.messages_prefix(partition)}>",
        "ack_policy": "explicit",
        "ack_wait": 60 * _NANOSECONDS,
        "max_ack_pending": 4 * MAX_BATCH_MESSAGES,
        "priority_policy": "pinned_client",
        "priority_groups": [GROUP],
        "priority_timeout": timeout,
    }
    call = f"CONSUMER.CREATE.{names.MESSAGES}.{name}"
    await bus.api(call, stream_name=names.MESSAGES, config=config)
