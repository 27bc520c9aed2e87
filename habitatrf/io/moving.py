"""Renaming and removing, which Windows refuses while any program has the file open."""

import errno
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

_PAUSES = (0.05, 0.2, 0.75)  # seconds; virus scanners and OneDrive hold a new file for a moment


def move(source: Path, target: Path) -> None:
    """Rename, over a file that is there."""
    _patiently(lambda: source.replace(target), target if target.exists() else source, source)


def move_all(targets: Mapping[Path, Path]) -> None:
    """Rename each to its unused name, in order; or, if one fails, none."""
    done: list[Path] = []
    try:
        for source, target in targets.items():
            move(source, target)
            done.append(source)
    except BaseException:
        for source in reversed(done):
            move(targets[source], source)
        raise


def require_free(paths: Iterable[Path]) -> None:
    """Fail now if one of these files could not be replaced later."""
    for path in filter(Path.is_file, paths):
        _patiently(partial(path.rename, path), path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        _patiently(lambda: shutil.rmtree(path), path)
    else:
        _patiently(lambda: path.unlink(missing_ok=True), path)


def _patiently(action: Callable[[], object], *paths: Path) -> None:
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        try:
            action()
            return
        except PermissionError:
            _release(paths)
    what = "a file in it" if paths[0].is_dir() else "it"
    raise PermissionError(
        errno.EACCES,
        f"{what} is read-only, or open in a program such as Excel or QGIS. Close it, and try again",
        str(paths[0]),
    )


def _release(paths: Sequence[Path]) -> None:
    """Close the rasters there that xarray keeps open. It opens them again if they are needed."""
    cache = getattr(sys.modules.get("xarray.backends.file_manager"), "FILE_CACHE", {})
    for key in list(cache):
        _, arguments, *_ = key
        held = Path(str(arguments[0])) if arguments else Path()
        if any(held.is_relative_to(path.absolute()) for path in paths):
            cache.pop(key).close()
