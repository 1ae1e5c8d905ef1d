"""`sleepward scorers`."""

import json
from typing import Any

from sleepward.cli.options import AsJson


def scorers(as_json: AsJson = False) -> None:
    """List the scorers, and the stages that can follow one."""
    entries = _describe()
    if as_json:
        print(json.dumps(entries, indent=2, ensure_ascii=False))
        return
    for entry in entries:
        usual, longest = entry["usual_lookahead_seconds"] // 60, entry["lookahead_seconds"] // 60
        delay = f"{usual} min" if usual == longest else f"{usual} to {longest} min"
        warning = "experimental, only as --stage-scorer; " if entry["experimental"] else ""
        print(f"{entry['name']}  ({warning}looks {delay} ahead)\n    {entry['source']}")
        for name, option in entry["options"].items():
            print(f"    {name}={option['default']}: {option['description']}")


def _describe() -> list[dict[str, Any]]:
    """Look-aheads are for 60 s epochs. A later stage's name begins with a plus."""
    from stream_scoring.operators import Scorer
    from stream_scoring.scorers.registry import OPERATORS
    from stream_scoring.scorers.spec import build_chain

    entries = []
    for name, stage in OPERATORS.items():
        if issubclass(stage, Scorer):
            chain = build_chain(name)
            usual, longest = chain.usual_lookahead, chain.lookahead
        else:
            name = f"+{name}"
            usual = longest = stage(stage.options_model(), 60).lookahead
        options = {
            option: {"default": _as_typed(field.default), "description": field.description}
            for option, field in stage.options_model.model_fields.items()
        }
        entries.append(
            {
                "name": name,
                "source": stage.source,
                "experimental": issubclass(stage, Scorer) and stage.only_stages,
                "lookahead_seconds": longest * 60,
                "usual_lookahead_seconds": usual * 60,
                "options": options,
            }
        )
    return entries


def _as_typed(default: object) -> str:
    if isinstance(default, tuple):
        return ",".join(map(str, default))
    return "" if default is None else str(default)
