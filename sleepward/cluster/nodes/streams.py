"""Makes the streams and consumers that are missing. Any number of workers may do so at once."""

from contextlib import suppress
from typing import Any

import nats.errors
from nats.js.api import ConsumerConfig, PriorityPolicy, StreamConfig

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ANSWER_SECONDS, ClusterError, MissingError, Nodes
from sleepward.cluster.nodes.lease import GROUP, MAX_BATCH_MESSAGES
from stream_scoring.errors import InputError

FORMAT = 1
REPLICAS = 3


async def partition_count(nodes: Nodes) -> int:
    """As the cluster was first set up."""
    try:
        info = await nodes.call(nodes.jetstream.stream_info(names.SNAPSHOTS))
    except MissingError:
        raise InputError("the cluster is not set up yet; start a worker first") from None
    stored = info.config.metadata or {}
    if int(stored["format"]) > FORMAT:
        raise InputError(f"the cluster has format {stored['format']}, and needs a newer Sleepward")
    return int(stored["partitions"])


async def set_up(nodes: Nodes, lease_seconds: float) -> int:
    """Returns the number of partitions."""
    count = await _count_on_node(nodes)
    metadata = {"format": str(FORMAT), "partitions": str(count)}
    subject = names.snapshot_subject("*", "*")
    await _add_stream(nodes, names.SNAPSHOTS, subject, allow_direct=True, metadata=metadata)
    if (stored := await partition_count(nodes)) != count:
        raise InputError(f"this node has {count} partitions, but the cluster's data has {stored}")
    # The MQTT listener would make it only at its first connection, too late for the consumers.
    await _add_stream(nodes, names.MESSAGES, f"{names.STORED_PREFIX}>", retention="interest")
    for journal in (names.SHARED, *map(str, range(count))):
        subject = names.log_subject(journal, "*")
        await _add_stream(nodes, names.log_stream(journal), subject, allow_direct=True)
    for partition in range(count):
        await _add_consumer(nodes, partition, lease_seconds)
    return count


async def _count_on_node(nodes: Nodes) -> int:
    """A node's configuration maps the request to a subject that ends in the count."""
    token = nodes.client.new_inbox().rpartition(".")[2]
    answers = await nodes.client.subscribe(f"{names.COUNT_REPLY}.{token}.*", max_msgs=1)
    await nodes.publish(f"{names.COUNT_REQUEST}.{token}")
    try:
        return int((await answers.next_msg(3 * ANSWER_SECONDS)).subject.rpartition(".")[2])
    except nats.errors.Error:
        if not nodes.client.is_connected:
            raise ClusterError("no connection to any node") from None
        raise InputError("the node has no partitions; use deploy/cluster/configure") from None


async def _add_stream(nodes: Nodes, name: str, subject: str, **options: Any) -> None:
    try:
        await nodes.call(nodes.jetstream.stream_info(name))
    except MissingError:
        config = StreamConfig(name, subjects=[subject], num_replicas=REPLICAS, **options)
        await nodes.call(nodes.jetstream.add_stream(config, storage="file"))


async def _add_consumer(nodes: Nodes, partition: int, lease_seconds: float) -> None:
    name = names.consumer(partition)
    with suppress(MissingError):
        info = await nodes.call(nodes.jetstream.consumer_info(names.MESSAGES, name))
        if info.config.priority_timeout == lease_seconds:
            return
    config = ConsumerConfig(
        name=name,
        durable_name=name,
        filter_subject=f"{names.messages_prefix(partition)}>",
        ack_wait=60,
        max_ack_pending=4 * MAX_BATCH_MESSAGES,
        priority_policy=PriorityPolicy.PINNED,
        priority_groups=[GROUP],
        priority_timeout=lease_seconds,
    )
    await nodes.call(nodes.jetstream.add_consumer(names.MESSAGES, config))
