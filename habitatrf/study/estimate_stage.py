"""The estimate stage."""

from typing import Any

from habitatrf.study.stage import Stage


class EstimateStage(Stage):
    name = "estimate"
    outputs = ()

    def wanted(self) -> bool:
        return False

    def execute(self) -> dict[str, Any]:
        return {}
