"""Limits on a request's body, checked before anything parses it."""

import re

from fastapi import HTTPException, Request
from starlette.types import Message, Receive

MAX_BODY_BYTES = 64 * 1024
MAX_JSON_DEPTH = 16

_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


async def checked_body(request: Request) -> Receive:
    """Reads the body, and returns a `receive` that gives it again."""
    too_large = HTTPException(413, f"a request may hold at most {MAX_BODY_BYTES} bytes")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise too_large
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
