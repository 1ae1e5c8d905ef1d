"""Renders the HTML templates under dashboards/. Every value is escaped."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dashboards import words
from storage.tables.care_events import KIND_NAMES

if TYPE_CHECKING:
    from jinja2 import Environment

FOLDER = Path(__file__).parent


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> "Environment":
    import jinja2  # kept off the service's start

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(FOLDER),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals["words"] = words
    environment.globals["event_kinds"] = KIND_NAMES
    environment.filters["percent"] = lambda share: f"{round(100 * share, 2):g}%"
    return environment
