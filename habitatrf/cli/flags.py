"""The options of every command that reads tables."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from habitatrf.cli.session import option


def _option(kind: Any, metavar: str, text: str) -> Any:
    return Annotated[kind | None, option(metavar, text)]


_OPTIONS = {
    "sheet": _option(str, "NAME", "The sheet of a workbook, or the table in a zip."),
    "encoding": _option(str, "NAME", "The tables' encoding, such as cp1250, if unclear."),
    "delimiter": _option(str, "MARK", "What separates their columns, if unclear."),
    "decimal": _option(str, "MARK", "Their decimal mark, . or , if unclear."),
    "header_row": _option(int, "N", "The row with the columns' names, if unclear."),
    "date_order": _option(str, "ORDER", "dmy, mdy or ymd, if their dates are unclear."),
    "missing": _option(list[str], "CODE", "A code for missing values, such as -9; repeatable."),
}


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options above, gathered into its keyword `table_options`.

    The command hands them on: `read_table(path, **table_options)`.
    """

    @functools.wraps(command)
    def gathering(**given: Any) -> None:
        table_options = {name: given.pop(name) for name in _OPTIONS}
        command(**given, table_options=table_options)

    own = inspect.signature(command).parameters
    parameters = [parameter for name, parameter in own.items() if name != "table_options"] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _OPTIONS.items()
    ]
    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathering
