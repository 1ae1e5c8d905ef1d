"""Lists come a page at a time. A Link header leads to the next."""

from collections.abc import Callable
from typing import Annotated
from urllib.parse import urlencode

from fastapi import Query, Request, Response
from fastapi.responses import JSONResponse

from sleepward.reports.views import Json

DEFAULT_LIMIT, MAX_LIMIT = 1000, 10_000
Limit = Annotated[int, Query(ge=1, le=MAX_LIMIT)]
After = Annotated[str, Query(max_length=200, description="From the Link header of the page before")]


def one_page(
    request: Request, rows: list[Json], limit: int, cursor_of: Callable[[Json], str]
) -> Response:
    """`rows` holds one more than `limit` if there is a next page."""
    if len(rows) <= limit:
        return JSONResponse(rows)
    query = urlencode({**request.query_params, "after": cursor_of(rows[limit - 1])})
    # Relative, so that it holds behind a proxy.
    return JSONResponse(rows[:limit], headers={"Link": f'<?{query}>; rel="next"'})
