"""The insight stage."""

from typing import Any

from habitatrf.study.stage import Stage


class InsightStage(Stage):
    name = "insight"
    outputs = ()

    def wanted(self) -> bool:
        return False

    def execute(self) -> dict[str, Any]:
        return {}
