"""The page and the API on any worker, for every resident wherever they are scored.

It authenticates the caller. The owner's routes check roles and sites, and write the audit record.
"""

import asyncio
import contextlib
import heapq
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import islice
from typing import Any
from urllib.parse import unquote, urlencode

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.types import ASGIApp, Receive, Scope, Send

from dashboards.ward.rows import Json
from ingest.mqtt.address import BrokerAddress
from sleepward.cluster import forwarding
from sleepward.cluster.forwarding import HttpRequest, HttpResponse
from sleepward.cluster.gateway.boards import MergedBoard
from sleepward.cluster.gateway.health import ClusterHealth
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError
from sleepward.cluster.replication.journals import SharedJournal
from sleepward.runtime.context import Context
from sleepward.web.app import create_app
from sleepward.web.auth_middleware import add_auth
from sleepward.web.caller import CALLER, Admin, Caller, Viewer
from sleepward.web.health import health_for
from sleepward.web.ingest_routes import Sender
from sleepward.web.paging import DEFAULT_LIMIT, Limit
from sleepward.web.route_parts import DEVICE
from storage.journal import JOURNAL_ERRORS
from stream_scoring.errors import InputError

_SEARCH = "x-sleepward-search"
_PASSED_HEADERS = ("content-type", _SEARCH)
_BOARD_SECONDS = 4  # well inside the time for which the page waits
_MAX_BOARDS, _MAX_CACHED_ROWS = 256, 50_000
_ANY_METHOD = ["GET", "POST", "PUT", "PATCH", "DELETE"]
_SHARED = -1  # among the partitions, in the audit record's pages


def create_gateway(
    shared: Context, journal: SharedJournal, health: ClusterHealth, broker: BrokerAddress
) -> FastAPI:
    # What belongs to no site is answered here: the page's files, schemas, and the accounts' audit.
    own = create_app(shared, health.status, broker, authenticate=False)
    app = FastAPI(openapi_url=None)
    add_auth(app, journal, shared.settings)
    app.add_middleware(_FreshAccounts, journal=journal)
    app.include_router(_Gateway(health, own).routes(), prefix="/api/v1")

    @app.get("/healthz")
    async def healthz(request: Request) -> Response:
        caller: Caller | None = request.scope.get(CALLER)
        state = health.of_sites(caller.sites if caller else None)
        code = 503 if state["status"] == "failing" else 200
        return JSONResponse(health_for(caller, state, shared.settings), code)

    @app.get("/metrics")
    def metrics(caller: Viewer) -> Response:
        if caller.sites is not None:
            raise HTTPException(403, "the metrics count every site, so they need a login for all")
        return Response(generate_latest(health), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    async def fallback(scope: Scope, receive: Receive, send: Send) -> None:
        # An API route that is not forwarded would answer from the shared journal: no residents.
        if re.match(r"/api/(?!v1/schemas/)", scope["path"]):
            raise HTTPException(404)
        await own(scope, receive, send)

    app.mount("", fallback)
    return app


class _FreshAccounts:
    """A login, or a revocation, on another worker holds here from the next request on."""

    def __init__(self, app: ASGIApp, journal: SharedJournal) -> None:
        self._app, self._journal = app, journal
        self._lock, self._begun, self._is_fresh = asyncio.Lock(), 0, False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        is_public = scope["path"].startswith("/static/") or scope["path"] == "/healthz"
        if not (is_public or await self._refresh()):
            app = JSONResponse({"detail": "this worker cannot reach the cluster"}, 503)
        await app(scope, receive, send)

    async def _refresh(self) -> bool:
        """Concurrent requests share one read of the log."""
        arrived = self._begun
        async with self._lock:
            if self._begun == arrived:
                self._begun, self._is_fresh = arrived + 1, False
                with contextlib.suppress(*JOURNAL_ERRORS):
                    await asyncio.to_thread(self._journal.refresh)
                    self._is_fresh = True
            return self._is_fresh


class _Gateway:
    def __init__(self, health: ClusterHealth, own: ASGIApp) -> None:
        self._nodes, self._health, self._own = health.membership.nodes, health, own
        self._boards: dict[object, MergedBoard] = {}  # least recently used first

    def routes(self) -> APIRouter:
        router = APIRouter()
        for kind in ("epochs", "raw"):
            router.add_api_route(f"{DEVICE}/{kind}", self.from_device, methods=["POST"])
        for path in ("/sites/{site}/{rest:path}", "/page/sites/{site}/{rest:path}"):
            router.add_api_route(path, self.at_site, methods=_ANY_METHOD)
        router.add_api_route("/alerts/{alert}/{action}", self.answer_alert, methods=["POST"])
        router.add_api_route("/residents", self.by_place)
        router.add_api_route("/devices", self.by_place)
        router.add_api_route("/alerts", self.alerts)
        router.add_api_route("/audit", self.audit)
        router.add_api_route("/page/ward", self.ward)
        return router

    async def from_device(self, request: Request, caller: Sender, site: str) -> Response:
        return await self.at_site(request, caller, site)

    async def at_site(self, request: Request, caller: Viewer, site: str) -> Response:
        (partition,) = self._partitions(caller, site)
        answer = await self._ask(partition, await _forwarded(request, caller))
        if answer is None:
            raise _unavailable(request, [partition])
        return _response(answer)

    async def answer_alert(self, request: Request, caller: Viewer) -> Response:
        """An alert's id does not tell its site, so every partition is asked."""
        forwarded, partitions = await _forwarded(request, caller), self._partitions(caller, None)
        answers = await asyncio.gather(*(self._ask(each, forwarded) for each in partitions))
        known = [answer for answer in answers if answer and answer.status != 404]
        if known:
            return _response(min(known, key=lambda answer: answer.status))
        if missing := [p for p, answer in zip(partitions, answers, strict=True) if not answer]:
            raise _unavailable(request, missing)
        return _response(next(filter(None, answers)))

    async def by_place(
        self, request: Request, caller: Viewer, site: str = "", limit: Limit = DEFAULT_LIMIT
    ) -> Response:
        return await self._list(request, caller, site, limit, lambda row: (row["site"], row["id"]))

    async def alerts(
        self, request: Request, caller: Viewer, site: str = "", limit: Limit = DEFAULT_LIMIT
    ) -> Response:
        return await self._list(
            request, caller, site, limit, lambda row: (-_seconds(row["raised_at"]), row["id"])
        )

    async def audit(
        self,
        request: Request,
        caller: Admin,
        site: str = "",
        after: str = "",
        limit: Limit = DEFAULT_LIMIT,
    ) -> Response:
        """Each journal numbers its own entries, so `after` holds an id for each."""
        journals = [_SHARED, *self._partitions(caller, site)]
        cursors = after.split(".") if after else [""] * len(journals)
        if len(cursors) != len(journals):
            raise InputError("after: take it from the Link header of the page before")
        by_partition = {
            journal: await _forwarded(request, caller, after=cursor)
            for journal, cursor in zip(journals, cursors, strict=True)
        }
        answers = await self._ask_all(request, by_partition)
        if isinstance(answers, Response):
            return answers
        lists = [[(n, row) for row in answer.json()] for n, answer in enumerate(answers)]
        merged = heapq.merge(*lists, key=lambda item: -_seconds(item[1]["time"]))
        taken = list(islice(merged, limit))
        for place, row in taken:
            cursors[place] = str(row["id"])
        has_more = sum(map(len, lists)) > limit or any("link" in each.headers for each in answers)
        return _page(request, [row for _, row in taken], has_more and ".".join(cursors))

    async def ward(
        self, request: Request, caller: Viewer, site: str = "", version: str = ""
    ) -> Response:
        partitions = self._partitions(caller, site)
        board = self._board(caller, site, unquote(request.headers.get(_SEARCH, "")))

        async def poll(partition: int) -> HttpResponse | None:
            forwarded = await _forwarded(request, caller, version=board.version_of(partition))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_BOARD_SECONDS):
                    return await self._ask(partition, forwarded)
            return None

        async with board.lock:
            answers = await asyncio.gather(*map(poll, partitions))
            if refusal := next((a for a in answers if a and 400 <= a.status < 500), None):
                return _response(refusal)
            boards = {
                partition: answer.json() if answer and answer.status == 200 else None
                for partition, answer in zip(partitions, answers, strict=True)
            }
            self._health.note_answers({n: each is not None for n, each in boards.items()})
            if not any(boards.values()):
                raise _unavailable(request, partitions)
            board.update(boards)
            return JSONResponse(board.changes(version))

    async def _list(
        self,
        request: Request,
        caller: Caller,
        site: str,
        limit: int,
        rank: Callable[[Json], tuple[Any, str]],
    ) -> Response:
        """`rank` is the order of every partition's list, and what `after` is made of."""
        forwarded = await _forwarded(request, caller)
        answers = await self._ask_all(
            request, dict.fromkeys(self._partitions(caller, site), forwarded)
        )
        if isinstance(answers, Response):
            return answers
        rows = sorted((row for answer in answers for row in answer.json()), key=rank)
        if len(rows) <= limit and not any("link" in answer.headers for answer in answers):
            return _page(request, rows, False)
        first, second = rank(rows[limit - 1])
        return _page(
            request, rows[:limit], f"{-first if isinstance(first, int) else first}/{second}"
        )

    async def _ask_all(
        self, request: Request, by_partition: dict[int, HttpRequest]
    ) -> list[HttpResponse] | Response:
        """Every answer, or the first refusal. A list is never given with a part left out."""
        answers = await asyncio.gather(*(self._ask(*item) for item in by_partition.items()))
        if refusal := next((a for a in answers if a and a.status != 200), None):
            return _response(refusal)
        if missing := [p for p, answer in zip(by_partition, answers, strict=True) if not answer]:
            raise _unavailable(request, missing)
        return list(filter(None, answers))

    async def _ask(self, partition: int, forwarded: HttpRequest) -> HttpResponse | None:
        if partition == _SHARED:
            return await forwarding.call(self._own, forwarded)
        with contextlib.suppress(ClusterError):
            return await forwarding.ask(self._nodes, partition, forwarded)
        return None

    def _partitions(self, caller: Caller, site: str | None) -> list[int]:
        return names.partitions_of(caller.narrowed_to(site), self._health.membership.count)

    def _board(self, caller: Caller, site: str, search: str) -> MergedBoard:
        key = caller.name, caller.narrowed_to(site), search
        board = self._boards.pop(key) if key in self._boards else MergedBoard(search)
        while len(self._boards) >= _MAX_BOARDS or (
            sum(map(len, self._boards.values())) > _MAX_CACHED_ROWS
        ):
            del self._boards[next(iter(self._boards))]
        self._boards[key] = board
        return board


async def _forwarded(request: Request, caller: Caller, **replaced: str) -> HttpRequest:
    query = [item for item in request.query_params.multi_items() if item[0] not in replaced]
    query += [item for item in replaced.items() if item[1]]
    headers = {name: request.headers[name] for name in _PASSED_HEADERS if name in request.headers}
    body = b"" if request.method == "GET" else await request.body()
    path = request.scope["path"]
    return HttpRequest(request.method, path, urlencode(query), headers, body, caller.as_json())


def _response(answer: HttpResponse) -> Response:
    return Response(answer.body, answer.status, answer.headers)


def _page(request: Request, rows: list[Json], after: str | bool) -> Response:
    query = urlencode({**request.query_params, "after": after})
    return JSONResponse(rows, headers={"Link": f'<?{query}>; rel="next"'} if after else None)


def _unavailable(request: Request, partitions: Sequence[int]) -> HTTPException:
    detail = f"no worker answers for partition {', '.join(map(str, partitions))}"
    advice = "try again" if request.method == "GET" else "see whether it was saved, and try again"
    return HTTPException(503, f"{detail}; {advice}", {"Retry-After": "5"})


def _seconds(moment: str) -> int:
    return int(datetime.fromisoformat(moment).timestamp())
