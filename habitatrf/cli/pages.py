"""The page that a stand-alone command ends with."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from habitatrf.cli.spelling import as_typed
from habitatrf.errors import Messages

if TYPE_CHECKING:
    from habitatrf.report.telling import Telling


def finish_page(
    folder: Path,
    title: str,
    chapters: list[Any],
    options: BaseModel,
    inputs: Iterable[Path | None],
    messages: Messages,
    telling: "Telling | None" = None,
) -> None:
    """Write the workbook, and report.html with the warnings and all that repeats the command."""
    from habitatrf.io.store.checksums import Checksums
    from habitatrf.report.chapters.provenance import provenance
    from habitatrf.report.page import write_page
    from habitatrf.report.private_paths import shortener
    from habitatrf.report.workbook import write_workbook

    settings = options.model_dump(exclude_none=True)
    checksums = {str(path): Checksums(None).of(path) for path in inputs if path}
    closing = provenance(settings, checksums, messages.notes)
    warnings = [as_typed(message) for message in messages.warnings]
    shorten = shortener(Path.cwd(), checksums)
    chapters = telling.around(chapters, len(warnings)) if telling else chapters
    page = folder / "report.html"
    write_page(page, title, [*chapters, closing], warnings=warnings, shorten=shorten)
    write_workbook(folder, sorted(path.name for path in folder.iterdir()))
