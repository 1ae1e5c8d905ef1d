"""Limits on a request's body, checked before anything parses it."""

import re

from fastapi import HTTPException, Request
from starlette.types import Message, Receive

from ingest.messages.fields import MAX_PAYLOAD_BYTES
from sleepward.web.ingest_routes import is_ingest

MAX_BODY_BYTES = 64 * 1024
MAX_JSON_DEPTH = 16

_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


async def checked_body(request: Request) -> Receive:
    """Reads the body, and returns a `receive` that gives it again."""
    is_message = is_ingest(request)  # which has the limits and checks of one sent over MQTT
    limit = MAX_PAYLOAD_BYTES if is_message else MAX_BODY_BYTES
    too_large = HTTPException(413, f"a request may hold at most {limit} bytes")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    if not is_message:
        _check_nesting(body)
    unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

    async def receive() -> Message:
        return unread.pop() if unread else await request.receive()

    return receive


def _check_nesting(body: bytearray) -> None:
    if 0 in body:  # the parser would take UTF-16, in which the scan below sees other strings
        raise HTTPException(422, "the body must be JSON in UTF-8")
    depth = 0
    for piece in _STRING_OR_BRACKET.finditer(body):
        depth += (piece[0] in b"[{") - (piece[0] in b"]}")
        if depth > MAX_JSON_DEPTH:
            raise HTTPException(422, f"JSON may be nested at most {MAX_JSON_DEPTH} deep")
        if depth < 0:
            return  # the parser stops here too
