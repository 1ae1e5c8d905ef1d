"""The caller and their permissions. Middleware authenticates; each route checks role and site."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from fastapi import Depends, HTTPException, Request

from ingest.broker.permissions import username_of
from storage.tables.accounts import Sites, UserRole

CALLER = "sleepward.caller"  # its key in the ASGI scope
_ROLES: tuple[UserRole, ...] = get_args(UserRole)  # each may do all that those before it may


class Caller(NamedTuple):
    name: str  # as in the audit record
    role: UserRole | Literal["device", "gateway"]  # the last two may only send readings
    sites: Sites
    expires_at: int | None = None

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"sites": None if self.sites is None else list(self.sites)}

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> Self:
        sites = None if value["sites"] is None else tuple(value["sites"])
        return cls(value["name"], value["role"], sites, value.get("expires_at"))

    def has_role(self, role: UserRole) -> bool:
        return self.role in _ROLES[_ROLES.index(role) :]

    def may_send_for(self, site: str, device: str) -> bool:
        if self.role == "device":
            return self.name == username_of(self.role, site, device)
        return self.role in ("gateway", "admin") and self.sees(site)

    def sees(self, site: str) -> bool:
        return self.sites is None or site in self.sites

    def narrowed_to(self, site: str | None) -> Sites:
        """The sites that a list may hold: the one asked for, or else all of the caller's."""
        if not site:
            return self.sites
        if not self.sees(site):
            # The same answer whether or not the site exists.
            raise HTTPException(403, "your login does not cover that site")
        return (site,)


# The caller on loopback while no credentials are configured.
ANYONE_LOCAL = Caller("open:localhost", "admin", None)


async def any_caller(request: Request) -> Caller:
    caller: Caller | None = request.scope.get(CALLER)
    if caller is None:
        raise HTTPException(401, "log in first")
    return caller


def needs(role: UserRole) -> Callable[[Request], Awaitable[Caller]]:
    """A dependency that checks the role, and any `site` in the path or the query."""

    async def checked_caller(request: Request) -> Caller:
        caller = await any_caller(request)
        if not caller.has_role(role):
            raise HTTPException(403, f"this needs the role {role}, and yours is {caller.role}")
        for site in (request.path_params.get("site"), *request.query_params.getlist("site")):
            caller.narrowed_to(site)
        return caller

    return checked_caller


AT_LEAST_VIEWER = Depends(needs("viewer"))
Viewer = Annotated[Caller, AT_LEAST_VIEWER]
Carer = Annotated[Caller, Depends(needs("carer"))]
Admin = Annotated[Caller, Depends(needs("admin"))]
