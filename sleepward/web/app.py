"""The HTTP application."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from ingest.mqtt.address import BrokerAddress
from ingest.sources.inbox import Inbox
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.web import api, errors, ingest_routes, page
from sleepward.web.auth_middleware import add_auth
from sleepward.web.caller import AT_LEAST_VIEWER, CALLER, Viewer
from sleepward.web.health import health_for


def create_app(
    context: Context,
    status: Status,
    broker: BrokerAddress,
    simulated: bool = False,
    *,
    authenticate: bool = True,
    inbox: Inbox | None = None,
) -> FastAPI:
    """Without `authenticate`, the caller must put a Caller in each request's scope itself."""
    # FastAPI's documentation pages load scripts from the internet, so only the schema is served.
    app = FastAPI(title="Sleepward", version=version("sleepward"), openapi_url=None)
    app.state.context, app.state.status, app.state.simulated = context, status, simulated
    app.state.inbox = inbox or Inbox()
    errors.add_handlers(app)
    if authenticate:
        add_auth(app, context.journal, context.settings)
    app.include_router(api.router, prefix="/api/v1")
    app.include_router(ingest_routes.router, prefix="/api/v1")
    page.add_page(app, broker)

    @app.get("/healthz")
    async def healthz(request: Request) -> Response:
        """200 while the service is subscribed and can store, else 503. Details need a login."""
        health = health_for(request.scope.get(CALLER), status.health(), context.settings)
        return JSONResponse(health, 200 if status.is_ready else 503)

    @app.get("/metrics", include_in_schema=False)
    def metrics(caller: Viewer) -> Response:
        if caller.sites is not None:
            raise HTTPException(403, "the metrics count every site, so they need a login for all")
        return Response(generate_latest(status.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.get("/openapi.json", include_in_schema=False, dependencies=[AT_LEAST_VIEWER])
    def openapi() -> dict[str, Any]:
        schema = app.openapi()
        schemes = {name: {"type": "http", "scheme": name} for name in ("bearer", "basic")}
        return schema | {
            "components": schema["components"] | {"securitySchemes": schemes},
            "security": [{name: []} for name in schemes],
        }

    return app
