"""Finding inputs, and writing outputs so that a half-written one never bears its name."""

import glob
import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from habitatrf.errors import InputError, suggest
from habitatrf.io.moving import move, move_all, remove, require_free
from habitatrf.io.text import decode_text

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"
_EDITABLE = (".csv", ".gpkg", ".gpx", ".txt", ".qgs", ".xlsx")


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if path.exists():
        return path
    names = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(path.name, names)
    raise InputError(f"{path} does not exist. {hint if hint.endswith('?') else 'Check the path.'}")


def expand(path: Path) -> list[Path]:
    """The files that a pattern such as "hycom/*.nc" stands for, in order."""
    matches = [Path()]
    for part in path.parts:  # a name that exists is no pattern, though it be "survey [2024]"
        matches = [match for folder in matches for match in _matching(folder, part)]
    return sorted(matches, key=str) or [existing(path)]


def _matching(folder: Path, pattern: str) -> list[Path]:
    if (folder / pattern).exists():
        return [folder / pattern]
    return [folder / name for name in glob.glob(pattern, root_dir=folder)]  # noqa: PTH207


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden, unused name on the same disk as `path`, removed afterwards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        yield scratch
    finally:
        remove(scratch)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name for a file or folder, which takes `path`'s place on success."""
    path = Path(path).expanduser().absolute()
    with scratch_beside(path) as new, scratch_beside(path) as old:
        yield new
        if not path.is_dir():
            move(new, path)
        elif new.is_dir():
            move_all({path: old, new: path})
        else:
            raise InputError(f"{path} is a folder. Give the name of a file to write.")


def size_of(path: Path) -> int:
    """Bytes in a file or folder, without the hidden files that file managers leave."""
    files = path.rglob("[!.]*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file())


def stamp(path: Path) -> int | str:
    """What shows that an output is as it was written: a table's checksum, or else the size."""
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.suffix == ".csv" else size_of(path)


def was_edited(path: Path, written: int | str) -> bool:
    return path.suffix in _EDITABLE and path.is_file() and stamp(path) != written


@contextmanager
def writing_into(folder: PathLike, command: str) -> Iterator[Path]:
    """Yield an empty folder, whose content then replaces what `command` last wrote to `folder`.

    Any other file there is the user's, and is never replaced.
    """
    folder = Path(folder).expanduser().absolute()
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give `out` a folder.")
    record, existed = folder / f".habitatrf-{command}.json", folder.exists()
    ours = dict(read_json(record)) if record.exists() else {}
    require_free(folder / name for name in ours)  # before the work, which would be lost
    try:
        with scratch_beside(record) as scratch, scratch_beside(record) as old:
            scratch.mkdir()
            yield scratch
            names = sorted(entry.name for entry in scratch.iterdir())
            # A table that the user has filled in is no longer ours to replace.
            ours = {
                name: mark for name, mark in ours.items() if not was_edited(folder / name, mark)
            }
            if taken := [name for name in names if (folder / name).exists() and name not in ours]:
                raise InputError(
                    f"{folder / taken[0]} is not from `habitatrf {command}`, or was edited. Move "
                    "it, or choose another `out`."
                )
            write_json(scratch / record.name, {name: stamp(scratch / name) for name in names})
            old.mkdir()
            earlier = [entry for entry in folder.iterdir() if entry.name in ours]
            move_all(
                {entry: old / entry.name for entry in earlier + [record] * record.exists()}
                | {scratch / name: folder / name for name in (record.name, *names)}
            )
    finally:
        if not existed and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


def require_replaceable(folder: PathLike, marker: str, kind: str) -> None:
    """Refuse to replace anything but an empty folder or one that holds `marker`."""
    folder = Path(folder).expanduser()
    if folder.is_file() or (
        folder.is_dir() and any(folder.iterdir()) and not (folder / marker).exists()
    ):
        raise InputError(f"{folder} exists and is not {kind}. Choose another name.")


def read_text(path: Path) -> str:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the file itself.")
    return decode_text(path.read_bytes(), path, None, remedy="Save it as UTF-8.")


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, as_json(content) + "\n")


def as_json(content: Any) -> str:
    return json.dumps(_plain(content), indent=2, ensure_ascii=False)


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(existing(path).read_text(encoding="utf-8"))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or make it again.") from None


def require_version(path: PathLike, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format version {found}, and this habitatrf reads up to {newest}. "
            "Upgrade habitatrf."
        )


def _plain(value: Any) -> Any:
    """The value in strict JSON's terms, which R can read: no NaN, infinity or NumPy types."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)
