"""What the modules of the JSON API share."""

from typing import Annotated

from fastapi import Depends, Query, Request
from pydantic import AwareDatetime, BaseModel, ConfigDict

from sleepward.reports.views import Json
from sleepward.runtime.context import Context

DEVICE = "/sites/{site}/devices/{device}"
RESIDENT = "/sites/{site}/residents/{resident}"
Unit = Annotated[str, Query(max_length=100, description="Only this unit")]


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


TheContext = Annotated[Context, Depends(_context)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def place_cursor(row: Json) -> str:
    return f"{row['site']}/{row['id']}"


def unix(moment: AwareDatetime | None) -> int | None:
    return None if moment is None else int(moment.timestamp())
