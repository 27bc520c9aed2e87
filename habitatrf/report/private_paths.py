"""A page is handed on, so it does not say where its author keeps files."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path


def shortener(home: Path, paths: Iterable[str | Path]) -> Callable[[str], str]:
    """What rewrites these paths in a text: from `home` if they lie in it, and else by name.

    >>> home = Path("/survey").absolute()
    >>> inside, outside = home / "hauls.csv", Path("/ann/gis/depth.tif").absolute()
    >>> shortener(home, [inside, outside])(f"{inside}, row 3, is off {outside}.")
    'hauls.csv, row 3, is off depth.tif.'
    """
    parents = {Path(path).parent for path in paths if Path(path).is_absolute()}
    folders = {home, *(own for own in parents if not own.is_relative_to(home))}
    starts = {f"{own}{os.sep}" for own in folders if own.name}
    starts |= {start.replace("\\", "\\\\") for start in starts}  # as JSON has them
    longest_first = map(re.escape, sorted(starts, key=len, reverse=True))
    pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(longest_first)})")
    return lambda text: pattern.sub("", text)
