"""Everything that a user's program can call, type or write, as flat names and values."""

import dataclasses
import inspect
import json
import typing

import typer
from pydantic import BaseModel

import habitatrf as hrf
from habitatrf import cli


def interface(study):
    """`study` is the class of a whole study file."""
    return dict([*_python(), *_commands(), *_keys(study, "study")])


def _plain(value):
    return json.loads(json.dumps(value, default=str))


def _python():
    modules = [hrf, *filter(inspect.ismodule, (getattr(hrf, name) for name in hrf.__all__))]
    for module in modules:
        for name in module.__all__:
            yield from _described(f"{module.__name__}.{name}", getattr(module, name))


def _described(name, thing):
    yield name, "class" if inspect.isclass(thing) else "name"
    if inspect.isclass(thing):
        yield from _members(name, thing)
        if issubclass(thing, BaseException):
            yield from ((f"{name} is a {base.__name__}", True) for base in thing.__mro__)
        else:
            yield from _arguments(name, thing)
    elif inspect.isroutine(thing):
        yield from _arguments(name, thing)
        returned = inspect.signature(thing).return_annotation
        if inspect.isclass(returned) and returned.__module__.startswith("habitatrf"):
            yield from _members(f"{name}()", returned)


def _members(name, kind):
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    ours = [base for base in kind.__mro__ if base.__module__.startswith("habitatrf")]
    for member in sorted({*fields, *(member for base in ours for member in vars(base))}):
        if not member.startswith(("_", "set_")):
            yield f"{name}.{member}", "name"
            if inspect.isfunction(method := getattr(kind, member, None)) or inspect.ismethod(
                method
            ):
                yield from _arguments(f"{name}.{member}", method)


def _arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        key = f"{name}({argument.name})"
        yield key, "name"
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{key} place", place
        if argument.default is not argument.empty:
            yield f"{key} default", _plain(argument.default)


def _commands():
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield f"$ {name}", "name"
        for place, option in enumerate(command.params):
            if option.param_type_name == "argument":
                yield f"$ {name} argument {place}", "name"
            for flag in (*option.opts, *option.secondary_opts):
                if flag.startswith("-"):
                    yield f"$ {name} {flag}", 0 if option.is_flag else option.nargs
                    if option.multiple:
                        yield f"$ {name} {flag} repeats", True
            # A flag that is made from a key leaves its default to that key, and shows it.
            default = getattr(option, "show_default", None)
            if not isinstance(default, str):
                default = None if option.default is False else option.default
            if default is not None:
                yield f"$ {name} {option.opts[0]} default", _as_number(default)


def _as_number(default):
    try:
        return float(default)
    except (TypeError, ValueError):
        return 1.0 if default == "on" else str(default)


def _keys(section, path):
    if section.shorthand:
        yield f"{path} as text", section.shorthand
    for key, field in section.model_fields.items():
        name = f"{path}.{key}"
        yield name, "name"
        if not field.is_required() and not isinstance(field.default, BaseModel):
            default = _plain(field.default)
            default = default[0] if isinstance(default, list) and len(default) == 1 else default
            yield f"{name} default", None if default in ([], {}) else default
        for kind in _inside(field.annotation):
            if typing.get_origin(kind) is typing.Literal:
                yield from ((f"{name} = {choice}", "name") for choice in typing.get_args(kind))
            elif not typing.get_origin(kind) and inspect.isclass(kind):
                yield from _keys(kind, name) if issubclass(kind, BaseModel) else ()


def _inside(kind):
    yield kind
    for part in typing.get_args(kind):
        yield from _inside(part)
