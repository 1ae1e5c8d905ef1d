"""Real nodes without a worker, set up with the module's `PARTITIONS` and `LEASE_SECONDS`."""

import asyncio
import threading
from contextlib import AsyncExitStack

import pytest

from sleepward.cluster.nodes import streams
from sleepward.cluster.nodes.connection import connect
from tests.support.cluster import Cluster, eventually


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("nodes") / "c"
    with Cluster(folder, partitions=request.module.PARTITIONS) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def nodes(cluster, request):
    """Its event loop runs in a thread, as it does beside a worker's journals."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    opening = stack.enter_async_context(connect(cluster.settings(), keep_trying=True))
    nodes = asyncio.run_coroutine_threadsafe(opening, loop).result()
    eventually(lambda: nodes.wait(streams.set_up(nodes, request.module.LEASE_SECONDS)))
    yield nodes
    nodes.wait(stack.aclose())
    loop.call_soon_threadsafe(loop.stop)
