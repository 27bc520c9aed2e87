"""The largest inputs that are read. Past these, a file is far likelier damaged than real."""

from habitatrf.errors import InputError

LIMITS = {
    "bytes of table": 2_000_000_000,
    "rows": 50_000_000,
    "columns": 20_000,
    "cells": 500_000_000,
    "bytes unpacked": 20_000_000_000,
    "vertices": 50_000_000,
}
# Real tables and maps pack about tenfold. Small archives may pack as tightly as they like.
MOST_PACKING, SMALL_ARCHIVE = 200, 100_000_000


def require_within_limit(source: object, amount: float, kind: str) -> None:
    if amount > LIMITS[kind]:
        raise InputError(
            f"{source} is too large: it holds {amount:,.0f} {kind} or more, and the limit is "
            f"{LIMITS[kind]:,}. Check that it is the right file, and keep only the part you need."
        )


def require_unpackable(source: object, packed: int, unpacked: int) -> None:
    require_within_limit(source, unpacked, "bytes unpacked")
    if unpacked > max(SMALL_ARCHIVE, MOST_PACKING * packed):
        raise InputError(
            f"{source} is too large: it unpacks to {unpacked:,} bytes or more, past the limit of "
            f"{MOST_PACKING} times its size. If it is sound, unpack it and give the file inside."
        )
