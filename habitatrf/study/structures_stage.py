"""The structures stage."""

from typing import Any

from habitatrf.study.stage import Stage


class StructuresStage(Stage):
    name = "structures"
    outputs = ()

    def wanted(self) -> bool:
        return False

    def execute(self) -> dict[str, Any]:
        return {}
