"""The report stage."""

from typing import Any

from habitatrf.study.stage import Stage


class ReportStage(Stage):
    name = "report"
    outputs = ()

    def wanted(self) -> bool:
        return False

    def execute(self) -> dict[str, Any]:
        return {}
