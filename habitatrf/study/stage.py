"""What a stage of a run is."""

import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import xarray as xr
from pydantic import BaseModel

from habitatrf import __version__
from habitatrf.covariates.structures import MergedStructures
from habitatrf.errors import Messages
from habitatrf.frame import Frame
from habitatrf.io.files import expand, remove
from habitatrf.io.store.checksums import Checksums
from habitatrf.io.store.layer_store import LayerStore
from habitatrf.io.store.stack import open_stack
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.page import Chapter
from habitatrf.report.summary import Summary
from habitatrf.study.settings.study_file import Study

WORK, STACK, MODEL = ".work", "stack.zarr", "model"
AnySummary = TypeVar("AnySummary", bound=Summary)


@dataclass
class Run:
    """A study and the folder it runs into."""

    study: Study
    folder: Path
    messages: Messages = field(default_factory=Messages)  # of the file, and of finished stages
    stages: dict[str, "Stage"] = field(default_factory=dict)
    pending: list["Stage"] = field(default_factory=list)
    summaries: dict[str, Summary] = field(default_factory=dict)  # of finished stages
    fingerprints: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)  # each input file's checksum
    class_sizes: tuple[int, int] = (0, 0)  # absences and presences, once they are read

    def summary(self, kind: type[AnySummary]) -> AnySummary:
        """What an earlier stage found."""
        return next(own for own in self.summaries.values() if isinstance(own, kind))

    def stack(self) -> xr.Dataset:
        return open_stack(self.folder / STACK)

    def model(self) -> EnsembleForest:
        return EnsembleForest.load(self.folder / MODEL)

    @property
    def work(self) -> Path:
        """Where unfinished results wait, under no name that a finished one has."""
        return self.folder / WORK

    @cached_property
    def frame(self) -> Frame:
        return self.study.frame.build()

    @cached_property
    def structures(self) -> MergedStructures:
        assert self.study.structures
        return self.study.structures.merge()

    @cached_property
    def checksums(self) -> Checksums:
        return Checksums(self.work / "checksums.json")

    def fingerprint(self, *parts: Any) -> str:
        """A name that changes with the settings given, and with the content of their files."""
        text = json.dumps([__version__, self._plain(parts)])
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def _plain(self, value: Any) -> Any:
        if isinstance(value, BaseModel):
            value = value.model_dump()
        if isinstance(value, dict):
            return [[key, self._plain(item)] for key, item in value.items()]
        if isinstance(value, list | tuple):
            return [self._plain(item) for item in value]
        if isinstance(value, Path):
            found = {str(file): self.checksums.of(file) for file in expand(value)}
            self.inputs.update(found)
            return [value.suffix.lower(), *found.values()]
        return value


class Stage(ABC):
    """One step of a run. It is done again only when its `settings`, or a stage it needs, change."""

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()
    uses: ClassVar[tuple[str, ...]] = ()  # run first too, but `settings` says what matters of them
    outputs: ClassVar[tuple[str, ...]]  # the files and folders it may write
    summary: Summary  # once it is done; a subclass states its type, by which it is read back

    def __init__(self, run: Run) -> None:
        self.run, self.study = run, run.study

    def wanted(self) -> bool:
        """Whether this study has the stage at all: by default, unless it omits its section."""
        return bool(getattr(self.study, self.name, True))

    def settings(self) -> Any:
        """Everything in the study that the result depends on, apart from the stages it needs."""
        return getattr(self.study, self.name, None)

    def prepare(self) -> list[str]:
        """Read and check the inputs, and say what was found. Nothing is computed or written."""
        return []

    @abstractmethod
    def execute(self) -> Summary:
        """Write the outputs, and return this stage's part of summary.json."""

    def scratch(self) -> Path:
        """A place for this attempt's partial results. Those of other attempts are removed."""
        key = self.run.fingerprints[self.name]
        for other in (self.run.work / self.name).glob("*"):
            if other.name != key:
                remove(other)
        return self.run.work / self.name / key

    def store(self) -> LayerStore:
        return LayerStore(self.scratch() / f"chunks-{self.run.frame.chunks}")

    def rides_along(self, model: EnsembleForest, stack: xr.Dataset) -> dict[str, xr.DataArray]:
        """Layers for this stage's store that the prediction can make while it reads the stack."""
        return {}

    def tidy(self) -> None:
        """Remove what was kept for resuming, once the stage is on record as done."""
        remove(self.run.work / self.name)

    def chapters(self) -> list[Chapter]:
        """This stage's part of report.html, made from its summary and its outputs."""
        return []
