"""How much of the service's health each caller is told."""

from collections.abc import Mapping
from typing import Any

from sleepward.settings import Settings
from sleepward.web.caller import Caller


def health_for(
    caller: Caller | None, health: Mapping[str, Any], settings: Settings
) -> dict[str, Any]:
    if caller is None:
        return {"status": health["status"]}
    if caller.sites is None:
        return dict(health)
    foreign = {
        f"notify:{target.name}"
        for target in settings.notify
        if target.sites is not None and not any(map(caller.sees, target.sites))
    }
    foreign |= {
        f"source:{name}" for name, each in settings.sources.items() if not caller.sees(each.site)
    }
    problems = {
        part: text
        for part, text in health["problems"].items()
        if ":".join(part.split(":")[:2]) not in foreign
    }
    if "outbox" in problems:  # it names the targets of every site
        problems["outbox"] = "deliveries are behind; a login for all sites is told which"
    return {"status": health["status"], "problems": problems}
