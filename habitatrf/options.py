"""Options, each declared once: as a function's argument, with its entry in the docstring.

A study file's keys, the command line's flags and the manual's tables are all made from that.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from docstring_parser import numpydoc

# A text beside a type is what `--help` shows in place of the value.
COLUMN, FILTER = "COLUMN", "COLUMN=VALUE"
Column = Annotated[str, COLUMN]
Columns = Annotated[str | Sequence[str], COLUMN]


@dataclass(frozen=True)
class Option:
    kind: Any
    default: Any
    help: str


def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    """A function's or a class's arguments that have a default."""
    helps = {
        name.strip(): " ".join((entry.description or "").split())
        for entry in numpydoc.parse(inspect.getdoc(function)).params
        for name in entry.arg_name.split(",")
    }
    return {
        name: Option(argument.annotation, argument.default, helps.get(name, ""))
        for name, argument in inspect.signature(function).parameters.items()
        if argument.default is not argument.empty
    }


def alternatives(kind: Any, marks: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each type of a union, with whatever annotates it.

    >>> list(alternatives(Column | None))
    [(<class 'str'>, ('COLUMN',)), (<class 'NoneType'>, ())]
    """
    if get_origin(kind) is Annotated:
        yield from alternatives(kind.__origin__, (*marks, *kind.__metadata__))
    elif get_origin(kind) in (Union, UnionType):
        for member in get_args(kind):
            yield from alternatives(member, marks)
    else:
        yield kind, marks
