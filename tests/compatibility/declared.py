"""The part of the public surface that is read from the code: commands, settings and Python API.

A release's own Python runs this file, so it imports nothing from the tests.
"""

import inspect
import json
import typing
from enum import EnumType
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec

from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from typer.main import get_command

import sleepward
from sleepward.settings import Settings


def declared_surface():
    (script,) = entry_points(group="console_scripts", name="sleepward")
    return {
        "commands": dict(_commands(get_command(import_module(script.module).app), "sleepward")),
        "settings": _settings(Settings),
        "python": {name: _python(getattr(sleepward, name)) for name in sleepward.__all__},
    }


def _plain(value):
    return json.dumps(to_jsonable_python(value, fallback=str))


def _commands(command, name):
    described, required = {}, []
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        names = [*each.opts, *each.secondary_opts]
        if each in arguments:
            names = [f"argument {arguments.index(each) + 1}"]
        takes = "switch" if getattr(each, "is_flag", False) else "one value"
        takes = "many values" if each.multiple or each.nargs < 0 else takes
        described |= dict.fromkeys(names, f"{takes}, default {_plain(each.default)}")
        for choice in _choices_in(each.type_descriptor.annotation):
            described[f"{names[0]} {choice}"] = "choice"
        required += names[:1] * each.required
    yield name, described | {"required": required}
    for child in command.list_commands(None) if hasattr(command, "list_commands") else ():
        yield from _commands(command.get_command(None, child), f"{name} {child}")


def _choices_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    if isinstance(annotation, EnumType):
        return [member.value for member in annotation]
    return [choice for each in typing.get_args(annotation) for choice in _choices_in(each)]


def _settings(model, prefix=""):
    described = {}
    for name, field in model.model_fields.items():
        tables = [each for each in _types_in(field.annotation) if issubclass(each, BaseModel)]
        if tables:
            described |= _settings(tables[0], f"{prefix}{name}.")
        elif field.is_required():
            described[prefix + name] = "no default"
        else:
            default = field.get_default(call_default_factory=True)
            described[prefix + name] = f"default {_plain(default)}"
        described |= {
            f"{prefix}{name} = {each}": "choice" for each in _choices_in(field.annotation)
        }
    return described


def _types_in(annotation):
    if inspect.isclass(annotation) and not typing.get_args(annotation):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _types_in(argument)


def _python(thing):
    if not inspect.isclass(thing):
        return _parameters(thing)
    if issubclass(thing, Exception):
        builtin = (base for base in thing.__mro__ if base.__module__ == "builtins")
        return {base.__name__: "base class" for base in builtin}
    if issubclass(thing, tuple):
        return {"fields": " ".join(thing._fields)}
    methods = inspect.getmembers(thing, inspect.isfunction)
    return {
        name: _parameters(method)
        for name, method in methods
        if name == "__init__" or not name.startswith("_")
    }


def _parameters(function):
    described, required = {}, []
    for place, each in enumerate(inspect.signature(function).parameters.values(), 1):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else f"position {place}"
        if each.default is each.empty:
            required.append(each.name)
        else:
            where += f", default {each.default!r}"
        described[each.name] = where
    return described | {"required": required}


def scoring_class():
    """It has moved since the first release."""
    first = "stream_scoring.batching"
    return import_module(first if find_spec(first) else "stream_scoring.engine.batching").Scoring


def checkpoint_signatures(specs):
    """What a checkpoint holds to say whose state it is. With another, the scorer starts anew."""
    scorings = {spec: scoring_class()(spec, spec) for spec in specs}
    return {
        spec: {str(seconds): scoring.signature(seconds) for seconds in (30, 60)}
        for spec, scoring in scorings.items()
    }


if __name__ == "__main__":
    import sys

    print(json.dumps([declared_surface(), checkpoint_signatures(sys.argv[1:])]))
