"""`sleepward scorers`."""

import json
from typing import Any

from sleepward.cli.options import AsJson


def scorers(as_json: AsJson = False) -> None:
    """List the scorers, and the operators that can follow one."""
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
    """Look-aheads are for 60 s epochs. A later operator's name begins with a plus."""
    from stream_scoring.operators import Scorer
    from stream_scoring.scorers.registry import OPERATORS
    from stream_scoring.scorers.spec import build_chain

    entries = []
    for name, operator in OPERATORS.items():
        if issubclass(operator, Scorer):
            chain = build_chain(name)
            usual, longest = chain.usual_lookahead, chain.lookahead
        else:
            name = f"+{name}"
            usual = longest = operator(operator.options_model(), 60).lookahead
        options = {
            option: {"default": _as_typed(field.default), "description": field.description}
            for option, field in operator.options_model.model_fields.items()
        }
        entries.append(
            {
                "name": name,
                "source": operator.source,
                "experimental": issubclass(operator, Scorer) and operator.only_stages,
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
