"""SPEC: a scorer's name, with options and later operators, such as `oakley:threshold=20+choi`."""

import re
from dataclasses import dataclass

from pydantic import ValidationError

from stream_scoring.errors import InputError
from stream_scoring.operators import Operator, Rescorer, Scorer, SpecOptions, WearDetector
from stream_scoring.scorers.per_person import PerPerson
from stream_scoring.scorers.registry import OPERATORS

DEFAULT_SCORER = "adaptive"
DEFAULT_REST_SCORER = "adaptive"
MAX_OPERATORS = 6

# A plus or a comma separates only before a name, so that `1e+3` and `5,15,41` stay whole.
_NEXT_OPERATOR = re.compile(r"\+(?=\s*[A-Za-z][\w-]*\s*(?:[:+]|$))")
_NEXT_OPTION = re.compile(r"[,:](?=\s*[\w-]+\s*=)")


@dataclass(frozen=True)
class Chain:
    """A SPEC's operators, built for one epoch length."""

    scorer: Scorer
    rescorers: tuple[Rescorer, ...]
    wear: WearDetector | None

    @property
    def usual_lookahead(self) -> int:
        """Steps until a final, when the wear detector does not hold it."""
        return self.scorer.lookahead + sum(operator.lookahead for operator in self.rescorers)

    @property
    def lookahead(self) -> int:
        return max(self.usual_lookahead, self.wear.lookahead if self.wear else 0)

    @property
    def history(self) -> int:
        chained = self.scorer.history + sum(operator.history for operator in self.rescorers)
        return max(chained, self.wear.history if self.wear else 0)


def build_chain(spec: str, epoch_seconds: int = 60) -> Chain:
    (first, options), *later = [_parse_operator(part) for part in split_operators(spec)]
    if len(later) >= MAX_OPERATORS:
        raise InputError(f"a scorer may have at most {MAX_OPERATORS} operators")
    if not issubclass(first, Scorer):
        raise InputError(f"{first.name} must follow a scorer, as in sadeh+{first.name}")
    # A wear detector reads the scorer's steps, and is written for minutes.
    needs_minutes = any(issubclass(operator, WearDetector) for operator, _ in later)
    step_seconds = 60 if needs_minutes else first.step_for(epoch_seconds)
    scorer = first(options, step_seconds)
    if scorer.per_person:
        scorer = PerPerson(scorer)
    rescorers: list[Rescorer] = []
    wear: WearDetector | None = None
    for operator, options in later:
        if issubclass(operator, Rescorer):
            rescorers.append(operator(options, step_seconds))
        elif not issubclass(operator, WearDetector):
            raise InputError(f"{operator.name} is a scorer, so it must come first")
        elif wear:
            raise InputError(f"choose one wear detector: {wear.name} or {operator.name}")
        else:
            wear = operator(options, step_seconds)
    return Chain(scorer, tuple(rescorers), wear or scorer.default_wear_detector())


def _parse_operator(text: str) -> tuple[type[Operator], SpecOptions]:
    name, _, option_text = text.strip().partition(":")
    operator = OPERATORS.get(name.lower())
    if operator is None:
        raise InputError(f"unknown scorer {name!r}; choose from {', '.join(OPERATORS)}")
    return operator, parse_options(name, option_text, operator.options_model)


def split_operators(spec: str) -> list[str]:
    return _NEXT_OPERATOR.split(spec)


def parse_options(name: str, option_text: str, options_model: type[SpecOptions]) -> SpecOptions:
    known = options_model.model_fields
    given: dict[str, str] = {}
    for option in _NEXT_OPTION.split(option_text) if option_text else ():
        key, equals, value = (part.strip() for part in option.partition("="))
        key = key.replace("-", "_")
        if not equals or key not in known:
            takes = ", ".join(f"{known_key}=..." for known_key in known) or "no options"
            raise InputError(f"{name} does not understand {option!r}; it takes {takes}")
        given[key] = value
    try:
        return options_model.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
        where = "".join(f" option {key}" for key in problem["loc"][:1])
        raise InputError(f"{name}{where}: {problem['msg']}") from None
