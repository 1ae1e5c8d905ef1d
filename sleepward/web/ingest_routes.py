"""The routes by which a device sends what it would otherwise publish over MQTT."""

import re
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel

from ingest.admission import TooFastError
from ingest.messages.epochs import EpochsMessage
from ingest.messages.fields import epochs_topic
from ingest.messages.raw import RawMessage
from ingest.sources.inbox import Inbox, NotCommittedError
from sleepward.web.caller import Caller, any_caller
from sleepward.web.route_parts import DEVICE

_PATH = re.compile("/api/v1/sites/[^/]+/devices/[^/]+/(epochs|raw)")

router = APIRouter()


def is_ingest(request: Request) -> bool:
    return request.method == "POST" and bool(_PATH.fullmatch(request.scope["path"]))


async def _sender(request: Request, site: str, device: str) -> Caller:
    caller = await any_caller(request)
    if not caller.may_send_for(site, device):
        raise HTTPException(403, "this needs the device's credential, a gateway's or an admin's")
    return caller


Sender = Annotated[Caller, Depends(_sender)]


def _route(schema_file: str, model: type[BaseModel]) -> dict[str, Any]:
    """The body is left unparsed here, for the validation that every message gets."""
    described = f"{model.__doc__} Its schema is docs/{schema_file}."
    content = {"application/json": {"schema": {"type": "object", "description": described}}}
    body = {"requestBody": {"required": True, "content": content}}
    return {"status_code": 204, "openapi_extra": body}


@router.post(f"{DEVICE}/epochs", **_route("epochs.schema.json", EpochsMessage))
async def send_epochs(request: Request, site: str, device: str, _: Sender) -> None:
    """Answers once the message is committed."""
    await _submit(request, epochs_topic(site, device))


@router.post(f"{DEVICE}/raw", **_route("raw.schema.json", RawMessage))
async def send_raw_samples(request: Request, site: str, device: str, _: Sender) -> None:
    """Answers once the message is committed."""
    await _submit(request, epochs_topic(site, device, "raw"))


async def _submit(request: Request, topic: str) -> None:
    inbox: Inbox = request.app.state.inbox
    try:
        await inbox.submit(topic, await request.body())
    except TooFastError as error:
        raise HTTPException(429, str(error), {"Retry-After": "60"}) from None
    except NotCommittedError as error:
        raise HTTPException(503, f"{error}; send it again", {"Retry-After": "5"}) from None
