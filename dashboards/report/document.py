"""The report as one HTML file, with no script and nothing to fetch."""

import base64
import hashlib
from collections.abc import Mapping
from functools import cache

from dashboards.figures.actogram import actogram
from dashboards.figures.care_events import CAUTION, HEADINGS
from dashboards.figures.spiral import spiral
from dashboards.figures.trends import trends
from dashboards.report.method import method_sections
from dashboards.report.study import Study
from dashboards.templating import FOLDER, render
from stream_scoring.daily.nights import average_nights
from stream_scoring.daily.spans import part
from stream_scoring.errors import InputError

MAX_DAYS = 366
_DAYS_ON_A_PAGE = 21


def report_html(study: Study, notes: Mapping[str, str] | None = None) -> str:
    """`notes` are method details, by the keys of `method.NOTES`."""
    nights, period = study.report.nights, study.period
    if len(period.days) > MAX_DAYS:
        raise InputError(f"an HTML report covers at most {MAX_DAYS} days; add --days N")
    minutes = study.read(*period.drawn(study.recorded))
    pages = period.split(_DAYS_ON_A_PAGE)
    own = [part(minutes, page.drawn(study.recorded)) for page in pages]
    return render(
        "report/report.html",
        study=study,
        styles=_styles(),
        policy=content_security_policy(),
        actograms=[actogram(*pair, study.events) for pair in zip(own, pages, strict=True)],
        spirals=[spiral(drawn, nights, page) for drawn, page in zip(own, pages, strict=True)],
        trends=trends(nights, study.report.rhythms, period, study.events),
        headings=HEADINGS,
        caution=CAUTION,
        mean=average_nights(nights, period.zone),
        method=method_sections(study, minutes, notes or {}),
    )


def content_security_policy() -> str:
    """It allows the report's own style sheet, and nothing else."""
    digest = base64.b64encode(hashlib.sha256(_styles().encode()).digest()).decode()
    return f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'"


@cache
def _styles() -> str:
    sheets = ("figures/figures.css", "report/report.css")
    return "".join((FOLDER / sheet).read_text(encoding="utf-8") for sheet in sheets)
