"""TCP proxies on loopback, which can cut one host off from another in either direction."""

import asyncio
import contextlib
import threading
from collections import Counter

from tests.support.servers import free_port


class Network:
    """A cut holds bytes back and closes nothing. After it they arrive late, as TCP resends them."""

    def __init__(self):
        self.connections = Counter()  # those now open, by (client, server)
        self._cuts, self._refused, self._servers, self._open = set(), set(), [], {}
        self._loop, self._has_changed = asyncio.new_event_loop(), asyncio.Condition()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def link(self, client, hosts, port):
        """Returns the port at which `client` reaches `port` on each of these loopback hosts."""
        own_port = free_port()
        for host in hosts:

            async def accept(reader, writer, host=host):
                await self._relay(client, host, port, reader, writer)

            self._servers.append(self._run(asyncio.start_server(accept, host, own_port)))
        return own_port

    def cut(self, directions):
        """Only these (sender, receiver) pairs are cut from now on."""

        async def change():
            async with self._has_changed:
                self._cuts = set(directions)
                self._has_changed.notify_all()

        self._run(change())

    def refuse(self, pairs):
        """Closes the connections of these (client, server) pairs, and takes no new ones."""

        async def change():
            self._refused = set(pairs)
            for task, pair in self._open.items():
                if pair in self._refused:
                    task.cancel()

        self._run(change())

    def close(self):
        async def close_all():
            for server in self._servers:
                server.close()
            for task in (tasks := list(self._open)):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self._run(close_all())
        self._loop.call_soon_threadsafe(self._loop.stop)

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _relay(self, client, host, port, reader, writer):
        pair, writers = (client, host), [writer]
        self._open[asyncio.current_task()] = pair
        self.connections[pair] += 1
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                if pair not in self._refused:
                    await self._passable(pair, pair[::-1])  # a handshake needs both directions
                    answers, onward = await asyncio.open_connection(host, port)
                    writers.append(onward)
                    await asyncio.gather(
                        self._pipe(reader, onward, pair), self._pipe(answers, writer, pair[::-1])
                    )
        finally:
            self.connections[pair] -= 1
            del self._open[asyncio.current_task()]
            for each in writers:
                each.close()

    async def _pipe(self, reader, writer, direction):
        with contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                await self._passable(direction)
                writer.write(data)
                await writer.drain()
        await self._passable(direction)
        writer.close()

    async def _passable(self, *directions):
        if self._cuts.intersection(directions):
            async with self._has_changed:
                await self._has_changed.wait_for(lambda: self._cuts.isdisjoint(directions))
