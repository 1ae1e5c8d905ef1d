"""Logging in and out, and changing one's own password."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field

from sleepward.access import accounts
from sleepward.access.passwords import check_new_password
from sleepward.web.caller import Viewer
from sleepward.web.logins import BROWSER_COOKIE, SESSION_COOKIE, Logins, address_of, caller_of
from storage.tables.accounts import User
from stream_scoring.errors import InputError

PATH = "/api/v1/session"
router = APIRouter(prefix=PATH)

_LONGEST_COOKIE_SECONDS = 400 * 86_400  # browsers keep none for longer
Typed = Annotated[str, Field(max_length=1024)]


async def _logins(request: Request) -> Logins:
    logins: Logins = request.app.state.logins
    return logins


TheLogins = Annotated[Logins, Depends(_logins)]


class Credentials(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: Typed
    password: Typed


class NewPassword(BaseModel):
    model_config = ConfigDict(extra="forbid")

    password: Typed
    new_password: Typed


@router.post("")
async def log_in(
    request: Request, response: Response, logins: TheLogins, body: Credentials
) -> dict[str, Any]:
    """Sets the session cookie."""
    user = await logins.check_password(request, body.name.strip(), body.password)
    if user is None:
        raise HTTPException(401, "the name or the password is wrong")
    return await _begin(request, response, logins, user)


@router.get("")
async def who_am_i(caller: Viewer) -> dict[str, Any]:
    """The caller's name, role and sites. `sites` is null for all, and `expires_at` Unix seconds."""
    return caller.as_json()


@router.delete("", status_code=204)
def log_out(request: Request, response: Response, logins: TheLogins, _: Viewer) -> None:
    if secret := request.cookies.get(SESSION_COOKIE):
        logins.sessions.close(secret, logins.now())
    _set_cookie(request, response, SESSION_COOKIE, "", 0)


@router.put("/password")
async def change_password(
    request: Request, response: Response, logins: TheLogins, caller: Viewer, body: NewPassword
) -> dict[str, Any]:
    """Logs the user out everywhere else."""
    if not accounts.NAME.fullmatch(caller.name):
        raise InputError("only a user has a password to change here")
    check_new_password(body.new_password, caller.name)
    user = await logins.check_password(request, caller.name, body.password)
    if user is None:
        raise HTTPException(403, "the present password is wrong")
    new_hash = await logins.hashed(body.new_password)

    def store() -> User:
        with logins.journal.write() as db:
            # Read again: an admin may have changed the user while the hashes were made.
            present = accounts.find_user(db, user.name)
            if present.password_hash != user.password_hash:
                raise HTTPException(403, "the present password is wrong")
            changed = present._replace(password_hash=new_hash)
            accounts.change_user(db, logins.now(), caller.name, changed)
            return changed

    return await _begin(request, response, logins, await run_in_threadpool(store))


async def _begin(
    request: Request, response: Response, logins: Logins, user: User
) -> dict[str, Any]:
    now = logins.now()
    if former := request.cookies.get(SESSION_COOKIE):
        await run_in_threadpool(logins.sessions.close, former, now)
    secret, login = await run_in_threadpool(logins.sessions.open, user, now, address_of(request))
    seconds = login.expires_at - now if login.expires_at else _LONGEST_COOKIE_SECONDS
    _set_cookie(request, response, SESSION_COOKIE, secret, seconds)
    cookie = logins.browser_cookie(user)
    _set_cookie(request, response, BROWSER_COOKIE, cookie, _LONGEST_COOKIE_SECONDS)
    return caller_of(login).as_json()


def _set_cookie(request: Request, response: Response, name: str, value: str, seconds: int) -> None:
    # Origin shows HTTPS even behind a TLS proxy that is not in http_proxies.
    origin = request.headers.get("origin", "")
    is_tls = request.scope["scheme"] == "https" or origin.startswith("https:")
    response.set_cookie(name, value, seconds, secure=is_tls, httponly=True, samesite="lax")
