"""Running a study: only what is missing or outdated is done."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_type_hints

from habitatrf.errors import InputError, Messages, collect_messages, require_choice, warn
from habitatrf.io.files import PathLike, write_json
from habitatrf.progress import announce
from habitatrf.report.chapters.provenance import versions
from habitatrf.study.cost import estimate_cost
from habitatrf.study.folder import FORMAT_VERSION, SUMMARY, Record, RunFolder
from habitatrf.study.settings.loading import load_study
from habitatrf.study.stage import Run, Stage
from habitatrf.study.stages import STAGES


@dataclass
class Outcome:
    """What `run_study` did and found.

    Attributes
    ----------
    folder : Path
        Where the results are.
    summary : dict
        The content of summary.json.
    lines : list of (str, str)
        The same in short, as labels and texts.
    done, kept : list of str
        The stages that ran, and those that were up to date.
    """

    folder: Path
    summary: dict[str, Any] = field(default_factory=dict)
    lines: list[tuple[str, str]] = field(default_factory=list)
    done: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)


def run_study(
    study: PathLike,
    *,
    out: PathLike | None = None,
    overrides: Sequence[str] = (),
    stage: str | None = None,
) -> Outcome:
    """Run whatever is missing or outdated in a study, as `habitatrf run` does.

    An active dask Client does the work if there is one.

    Parameters
    ----------
    study : path
        The study file.
    out : path, optional
        The folder for the results; by default `results`, beside the study file.
    overrides : sequence of str, optional
        Changes to the file's settings, such as "forest.n_trees=100".
    stage : str, optional
        Stop after this stage, such as "fit" or "strata".

    Returns
    -------
    Outcome
        The folder, the summary and the stages that ran.
    """
    runner = Runner(study, out, overrides, stage)
    runner.folder.require_ours(runner.stages)
    if not runner.run.work.exists():
        runner.prepare()  # a study that is refused leaves no folder behind
    with runner.folder.locked():
        runner.prepare()
        outcome = runner.execute()
    for message in outcome.summary["warnings"]:
        warn(message)
    return outcome


def check_study(
    study: PathLike, *, out: PathLike | None = None, overrides: Sequence[str] = ()
) -> list[str]:
    """Read every input and estimate the cost of a run, writing nothing."""
    runner = Runner(study, out, overrides, None)
    runner.folder.require_ours(runner.stages)
    findings = runner.prepare(everything=True)
    for messages in runner.messages.values():
        findings += messages.notes
        for message in messages.warnings:
            warn(message)
    if not runner.run.pending:
        return [*findings, f"{runner.run.folder} is up to date."]
    names = [stage.name for stage in runner.run.pending]
    return [*findings, f"To do: {', '.join(names)}. That takes {estimate_cost(runner.run, names)}."]


class Runner:
    def __init__(
        self, study: PathLike, out: PathLike | None, overrides: Sequence[str], last: str | None
    ) -> None:
        folder = Path(study).parent / "results" if out is None else Path(out)
        with collect_messages() as general:
            self.run = Run(load_study(study, overrides), folder.expanduser().absolute(), general)
        self.folder = RunFolder(self.run.folder)
        self.stages = [kind(self.run) for kind in STAGES]
        self.run.stages = {stage.name: stage for stage in self.stages}
        self.asked = self._with_prerequisites(last)
        self.messages: dict[str, Messages] = {}
        self.records: dict[str, Record] = {}

    def prepare(self, *, everything: bool = False) -> list[str]:
        """Find what is to do, and check all its inputs and its cost before any of it starts."""
        estimate_cost(self.run, [] if self.run.work.exists() else ["stack"])
        self.records = {}
        for stage in self.stages:
            if record := self.folder.current_record(stage, self._fingerprint(stage)):
                self.records[stage.name] = record
        self._refuse_outputs_as_inputs()
        self.run.pending = [stage for stage in self.asked if stage.name not in self.records]
        findings = []
        for stage in self.asked if everything else self.run.pending:
            if stage.name not in self.messages:
                with collect_messages() as self.messages[stage.name]:
                    findings += stage.prepare()
        estimate_cost(self.run, [stage.name for stage in self.run.pending])
        return findings

    def execute(self) -> Outcome:
        self.run.checksums.save()
        for messages in self.messages.values():
            for message in messages.warnings:
                announce(message)  # before the work, while it costs nothing to stop and mend
        for stage in reversed(self._outdated()):
            self.folder.withdraw(stage)
        run, found, seconds = self.run, dict[str, Any](), {}
        for stage in self.stages:
            if stage in run.pending:
                self._execute(stage)
            if record := self.records.get(stage.name):
                # Read back, so that later stages see the same values as they would after a restart.
                stage.summary = get_type_hints(type(stage))["summary"].of(record.summary)
                run.summaries[stage.name] = stage.summary
                for kind, texts in vars(run.messages).items():
                    texts += [text for text in getattr(record, kind) if text not in texts]
                found, seconds[stage.name] = found | record.summary, record.seconds
                stage.tidy()
                self.folder.forget_outdated(stage)
        summary = {
            "format_version": FORMAT_VERSION,
            **found,
            **vars(run.messages),
            "seconds": seconds,
            "settings": run.study.model_dump(exclude_none=True),
            "versions": versions(),
            "input_checksums": run.inputs,
        }
        write_json(run.folder / SUMMARY, summary)
        lines = [line for own in run.summaries.values() for line in own.lines()]
        done = [stage.name for stage in run.pending]
        kept = [name for name in self.records if name not in done]
        return Outcome(run.folder, summary, lines, done, kept)

    def _outdated(self) -> list[Stage]:
        """What an option once asked for, such as sites, stands as long as its basis does."""
        outdated: dict[str, Stage] = {}
        for stage in self.stages:
            if stage.name not in self.records and (
                stage.wanted() or set(stage.needs) & set(outdated)
            ):
                outdated[stage.name] = stage
        return list(outdated.values())

    def _refuse_outputs_as_inputs(self) -> None:
        outputs = {
            (self.run.folder / name).resolve() for stage in self.stages for name in stage.outputs
        }
        for path in self.run.inputs:
            if Path(path).resolve() in outputs:
                raise InputError(
                    f"{path} is an input, but a run also replaces it. Copy it out of the results, "
                    "and name the copy."
                )

    def _execute(self, stage: Stage) -> None:
        started, before = time.perf_counter(), self.messages[stage.name]
        with collect_messages() as during:
            summary = stage.execute().stored()
        fingerprint = self.run.fingerprints[stage.name]
        warnings, notes = before.warnings + during.warnings, before.notes + during.notes
        seconds = round(time.perf_counter() - started, 1)
        self.folder.save_record(
            stage, Record(fingerprint, self.folder.stamps(stage), summary, warnings, notes, seconds)
        )
        record = self.folder.current_record(stage, fingerprint)
        assert record
        self.records[stage.name] = record

    def _with_prerequisites(self, last: str | None) -> list[Stage]:
        wanted = {stage.name: stage for stage in self.stages if stage.wanted()}
        if last is None:
            return list(wanted.values())
        require_choice("stage", last, [stage.name for stage in self.stages])
        if last not in wanted:
            raise InputError(
                f"The study file does not ask for the {last} stage. Add the section [{last}]"
                + (", with `sites` in it." if last == "design" else ".")
            )
        names = {last}
        for stage in reversed(wanted.values()):
            if stage.name in names:
                names.update(stage.needs, stage.uses)
        return [stage for stage in wanted.values() if stage.name in names]

    def _fingerprint(self, stage: Stage) -> str | None:
        if not stage.wanted():
            return None
        try:
            earlier = [self.run.fingerprints.get(name) for name in stage.needs]
            self.run.fingerprints[stage.name] = self.run.fingerprint(
                stage.name, earlier, stage.settings()
            )
        except InputError:
            if stage in self.asked:
                raise
        return self.run.fingerprints.get(stage.name)
