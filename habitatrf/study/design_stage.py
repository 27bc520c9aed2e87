"""The design stage."""

from typing import Any

from habitatrf.study.stage import Stage


class DesignStage(Stage):
    name = "design"
    outputs = ()

    def wanted(self) -> bool:
        return False

    def execute(self) -> dict[str, Any]:
        return {}
