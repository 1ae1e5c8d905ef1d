"""The API for record systems that read FHIR."""

from datetime import date
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse

from sleepward.reports.fhir import export_nights
from sleepward.web.caller import Viewer
from sleepward.web.route_parts import RESIDENT, TheContext

router = APIRouter()


@router.get(f"{RESIDENT}/fhir", response_class=Response)
def fhir_nights(
    context: TheContext,
    caller: Viewer,
    site: str,
    resident: str,
    since: Annotated[date | None, Query(description="The first night's date")] = None,
    patient: Annotated[str | None, Query(description="Their id in the receiving system")] = None,
) -> Response:
    """The nights as a Bundle of FHIR R4 Observations, oldest first."""
    bundle = export_nights(context, caller.name, f"{site}/{resident}", since, patient)
    return JSONResponse(bundle, media_type="application/fhir+json")
