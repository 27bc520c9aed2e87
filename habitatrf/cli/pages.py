"""The page that a stand-alone command ends with."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from habitatrf.cli.spelling import as_typed
from habitatrf.errors import Messages


def finish_page(
    folder: Path,
    title: str,
    chapters: list[Any],
    options: BaseModel,
    inputs: Iterable[Path | None],
    messages: Messages,
) -> None:
    """Write report.html, with the warnings so far and what is needed to repeat the command."""
    from habitatrf.io.store.checksums import Checksums
    from habitatrf.report.chapters.provenance import provenance
    from habitatrf.report.page import write_page

    settings = options.model_dump(exclude_none=True)
    checksums = {str(path): Checksums(None).of(path) for path in inputs if path}
    closing = provenance(settings, checksums, messages.notes)
    warnings = [as_typed(message) for message in messages.warnings]
    write_page(folder / "report.html", title, [*chapters, closing], warnings=warnings)
