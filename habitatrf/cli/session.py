"""What every command shares: its options, workers, messages and exit status."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer
from rich.console import Console

from habitatrf.errors import HabitatError, InputError, Messages, collect_messages

Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Threads; all cores by default.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler.")
]
Filters = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=VALUE", help="Filter the features; may be repeated."),
]

_GO_ON = "Run the same command again to go on; a study keeps its finished work."


def parse_filters(pairs: list[str] | None) -> dict[str, list[str]]:
    """
    >>> parse_filters(["gear=trawl", "gear=trap"])
    {'gear': ['trawl', 'trap']}
    """
    filters: dict[str, list[str]] = {}
    for pair in pairs or ():
        column, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"The filter {pair!r} must be written COLUMN=VALUE.")
        filters.setdefault(column, []).append(value)
    return filters


def console(*, errors: bool = False) -> Console:
    """Users' text is printed as it is: no markup, no emoji and no line breaks of ours."""
    return Console(stderr=errors, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str) -> None:
    console().print(text)


def say_lines(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        say(f"{label:<16}{text}")


@contextmanager
def session(workers: int | None = None, scheduler: str | None = None) -> Iterator[Messages]:
    """Run a command. Exit with 2 and one message if the input is at fault, else 1 on failure."""
    from habitatrf.progress import show_progress

    stderr = console(errors=True)
    try:
        with ExitStack() as stack:
            stack.enter_context(show_progress(stderr))
            messages = stack.enter_context(collect_messages())
            if workers:
                import dask

                stack.enter_context(dask.config.set(num_workers=workers))
            if scheduler:
                stack.enter_context(_connect(scheduler))
            yield messages
    except KeyboardInterrupt:
        stderr.print(f"\nStopped. {_GO_ON}")
        sys.stdout.flush()
        os._exit(1)  # threads inside a kernel cannot be interrupted, and would be waited for
    except HabitatError as error:
        stderr.print(f"Error: {error}", style="red")
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except OSError as error:
        stderr.print(f"Error: {_explain(error)}", style="red")
        users = (PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError)
        raise typer.Exit(2 if isinstance(error, users) else 1) from None
    for message in messages.warnings:
        stderr.print(f"Warning: {message}", style="yellow")


def _explain(error: OSError) -> str:
    text = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{text}. The disk is full: free some space. {_GO_ON}"
    return f"{text}."


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no dask scheduler answers there ({error}). "
            "Give the address that `dask scheduler` printed."
        ) from None
