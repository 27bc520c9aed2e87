"""A run's folder: its lock, and the record of which results are whole and current."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from habitatrf.errors import InputError
from habitatrf.io.files import PARTIAL, remove, require_version, write_json
from habitatrf.study.stage import WORK, Stage

FORMAT_VERSION = 1
SUMMARY = "summary.json"


@dataclass(frozen=True)
class Record:
    """Written last of all that a stage writes."""

    fingerprint: str
    sizes: dict[str, int]
    summary: dict[str, Any]
    warnings: list[str]
    notes: list[str]
    seconds: float
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def outdated(self) -> Path:
        return self.path / WORK / "outdated"

    def require_ours(self, stages: list[Stage]) -> None:
        """Refuse a folder in which a run would replace files that no run wrote."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file. Give --out a folder.")
        if (self.path / WORK).is_dir() or self._has_our_summary():
            return
        for name in (SUMMARY, *(name for stage in stages for name in stage.outputs)):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path / name} is not from a habitatrf run. Move it, or choose another "
                    "--out."
                )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its process ends, however that happens."""
        self.outdated.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / WORK / "lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another run is using {self.path}. Wait for it, or choose another --out."
            ) from None
        try:
            for place in (self.path, self.path / WORK):
                for litter in place.glob(f".*{PARTIAL}"):
                    remove(litter)
            yield
        finally:
            lock.release()

    def current_record(self, stage: Stage, fingerprint: str | None) -> Record | None:
        """The stage's record, if it was made from the same inputs and its outputs are all there."""
        path = self._record_path(stage)
        try:
            record = Record(**json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return None
        require_version(path, record.format_version, FORMAT_VERSION)
        return (
            record
            if (record.fingerprint, record.sizes) == (fingerprint, self.sizes(stage))
            else None
        )

    def save_record(self, stage: Stage, record: Record) -> None:
        write_json(self._record_path(stage), asdict(record))

    def sizes(self, stage: Stage) -> dict[str, int]:
        # A GIS rewrites a map's side files whenever it likes.
        names = [name for name in stage.outputs if not name.endswith((".aux.xml", ".qml"))]
        return {name: size_of(self.path / name) for name in names if (self.path / name).exists()}

    def withdraw(self, stage: Stage) -> None:
        """Move a stage's outputs out of sight, so that old and new results never stand together."""
        self._record_path(stage).unlink(missing_ok=True)
        for name in (*stage.outputs, SUMMARY):
            if (self.path / name).exists():
                remove(self.outdated / name)
                (self.path / name).rename(self.outdated / name)

    def forget_outdated(self, stage: Stage) -> None:
        for name in stage.outputs:
            remove(self.outdated / name)

    def _record_path(self, stage: Stage) -> Path:
        return self.path / WORK / f"{stage.name}.json"

    def _has_our_summary(self) -> bool:
        try:
            return (
                "habitatrf"
                in json.loads((self.path / SUMMARY).read_text(encoding="utf-8"))["versions"]
            )
        except (OSError, ValueError, KeyError, TypeError):
            return False


def size_of(path: Path) -> int:
    """Bytes in a file or folder, without the hidden files that file managers leave."""
    files = path.rglob("[!.]*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file())
