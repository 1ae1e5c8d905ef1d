"""Every error is answered as {"detail": "the cause"}."""

import sqlite3

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from storage.journal import JournalUnavailableError
from stream_scoring.errors import ConflictError, InputError, NotFoundError

_STATUS_OF = {NotFoundError: 404, ConflictError: 409}


def add_handlers(app: FastAPI) -> None:
    @app.exception_handler(InputError)
    def bad_input(_: Request, error: InputError) -> Response:
        return _answer(str(error), _STATUS_OF.get(type(error), 422))

    @app.exception_handler(RequestValidationError)
    def bad_request(_: Request, error: RequestValidationError) -> Response:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"][1:])) or "body"
        return _answer(f"{where}: {problem['msg'].removeprefix('Value error, ')}", 422)

    @app.exception_handler(sqlite3.OperationalError)
    @app.exception_handler(JournalUnavailableError)
    def no_journal(request: Request, error: Exception) -> Response:
        outcome = "" if request.method == "GET" else "nothing was saved, since "
        return _answer(f"{outcome}the journal cannot be used: {error}", 503)


def _answer(detail: str, status: int) -> Response:
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status)
