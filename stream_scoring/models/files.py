"""A model file is JSON: a header that says what it is for, and one operator's fitted parameters.

Reading one is the only I/O in this package.
"""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from stream_scoring.errors import InputError
from stream_scoring.operators import SpecOptions

MAX_MODEL_BYTES = 20_000_000
SHIPPED_MODELS = Path(__file__).parent


class ModelOptions(SpecOptions):
    model: Path | None = Field(None, description="A file from `sleepward train`")


class Data(BaseModel):
    """Any part of a model file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Envelope(Data):
    format: Literal["sleepward-model"]
    stage: str  # the operator's name
    version: int
    trained_on: str
    parameters: dict[str, Any]


class Model(Data):
    """A learned operator's parameters. Raise `version` whenever their meaning changes."""

    operator: ClassVar[str]
    version: ClassVar[int]

    @classmethod
    def shipped_path(cls) -> Path:
        return SHIPPED_MODELS / f"{cls.operator}.json"

    @classmethod
    def load(cls, path: Path | None = None, *older: type[Self]) -> Self:
        """The model in `path`, or the shipped one. `older` subclasses read earlier versions."""
        try:
            path = path.expanduser() if path else cls.shipped_path()
            if not path.is_file():
                raise InputError(f"there is no model file {path}")
            if path.stat().st_size > MAX_MODEL_BYTES:
                raise InputError(f"{path} is too large for a model: over {MAX_MODEL_BYTES:,} bytes")
            content = path.read_bytes()
        except (OSError, RuntimeError) as error:
            raise InputError(f"cannot read the model {path}: {error}") from None
        model = _parse((cls, *older), path, content)
        assert isinstance(model, cls)
        return model

    def to_json(self, trained_on: str) -> str:
        """The text of a model file. `trained_on` describes and credits the data."""
        envelope = _Envelope(
            format="sleepward-model",
            stage=self.operator,
            version=self.version,
            trained_on=trained_on,
            parameters=self.model_dump(mode="json"),
        )
        return json.dumps(envelope.model_dump(), separators=(",", ":")) + "\n"


class PublishedModel(Model):
    per_person: bool = False  # fitted to counts that were scaled to each person


# A model is loaded again for every epoch length, and for every recording of an evaluation.
@lru_cache(maxsize=8)
def _parse(kinds: tuple[type[Model], ...], path: Path, content: bytes) -> Model:
    try:
        envelope = _Envelope.model_validate_json(content)
    except ValidationError as error:
        raise InputError(f"{path} is not a Sleepward model file: {_first(error)}") from None
    kind = next((each for each in kinds if each.version == envelope.version), kinds[0])
    if envelope.stage != kind.operator:
        raise InputError(f"{path} is a model for {envelope.stage}, not for {kind.operator}")
    if envelope.version != kind.version:
        raise InputError(
            f"{path} is a version {envelope.version} model, and this {kind.operator} reads version "
            f"{kind.version}; fit it again with `sleepward train`"
        )
    try:
        return kind.model_validate(envelope.parameters)
    except ValidationError as error:
        raise InputError(f"{path} is a damaged model: {_first(error)}") from None


def _first(error: ValidationError) -> str:
    problem = error.errors()[0]
    place = ".".join(map(str, problem["loc"]))
    return f"{place}: {problem['msg']}" if place else problem["msg"]
