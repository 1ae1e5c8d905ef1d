"""The HTTP application."""

import sqlite3
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from ingest.broker_address import BrokerAddress
from sleepward.service.home import Home
from sleepward.service.status import Status
from sleepward.web import api, page
from sleepward.web.guard import Guard
from stream_scoring.errors import ConflictError, InputError, NotFoundError

_STATUS_OF = {NotFoundError: 404, ConflictError: 409, InputError: 422}


def create_app(
    home: Home, status: Status, broker: BrokerAddress, simulated: bool = False
) -> FastAPI:
    # FastAPI's documentation pages load scripts from the internet, so only the schema is served.
    app = FastAPI(title="Sleepward", version=version("sleepward"), docs_url=None, redoc_url=None)
    app.state.home, app.state.status, app.state.simulated = home, status, simulated
    app.add_middleware(Guard, settings=home.settings)
    app.include_router(api.router, prefix="/api/v1")
    page.add_page(app, broker)

    @app.get("/healthz")
    async def healthz() -> Response:
        """200 while the service is subscribed and can store, else 503."""
        return JSONResponse(status.health(), 200 if status.is_ready else 503)

    @app.get("/metrics", include_in_schema=False)
    def metrics() -> Response:
        return Response(generate_latest(status.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.exception_handler(InputError)
    def bad_input(_: Request, error: InputError) -> Response:
        return JSONResponse({"detail": str(error)}, _STATUS_OF.get(type(error), 422))

    @app.exception_handler(RequestValidationError)
    def bad_request(_: Request, error: RequestValidationError) -> Response:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"][1:])) or "body"
        detail = f"{where}: {problem['msg'].removeprefix('Value error, ')}"
        return JSONResponse({"detail": detail.encode(errors="replace").decode()}, 422)

    @app.exception_handler(sqlite3.OperationalError)
    def no_journal(_: Request, error: sqlite3.OperationalError) -> Response:
        return JSONResponse({"detail": f"the journal cannot be used: {error}"}, 503)

    return app
