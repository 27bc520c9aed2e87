"""Every stage, in the order of a run."""

from habitatrf.study.settings.study_file import OPTIMAL, Study
from habitatrf.study.stage import Stage
from habitatrf.study.stages.backtest_stage import BacktestStage
from habitatrf.study.stages.design_stage import DesignStage, SharedDesignStage
from habitatrf.study.stages.estimate_stage import EstimateStage
from habitatrf.study.stages.export_stage import LayersStage, PolygonsStage, SharedPolygonsStage
from habitatrf.study.stages.extrapolation_stage import (
    ApplicabilityStage,
    ExtrapolationStage,
    FlaggingStage,
)
from habitatrf.study.stages.fit_stage import FitStage
from habitatrf.study.stages.insight_stage import InsightStage, TuningStage
from habitatrf.study.stages.predict_stage import PredictStage
from habitatrf.study.stages.report_stage import ComparisonStage, ReportStage
from habitatrf.study.stages.scenario_stage import ScenarioStage
from habitatrf.study.stages.stack_stage import StackStage
from habitatrf.study.stages.strata_stage import (
    CutoffsStage,
    OptimalCutoffsStage,
    SharedStrataStage,
    StrataStage,
)
from habitatrf.study.stages.structures_stage import StructuresStage

STAGES: tuple[type[Stage], ...] = (
    StackStage,
    BacktestStage,
    FitStage,
    CutoffsStage,
    PredictStage,
    StrataStage,
    StructuresStage,
    DesignStage,
    EstimateStage,
    TuningStage,
    InsightStage,
    ExtrapolationStage,
    FlaggingStage,
    ApplicabilityStage,
    ScenarioStage,
    PolygonsStage,
    LayersStage,
    ReportStage,
)
# For all species together, after each one's own, in a study that has several.
JOINT_STAGES: tuple[type[Stage], ...] = (
    SharedStrataStage,
    SharedDesignStage,
    SharedPolygonsStage,
    ComparisonStage,
)


def stages_of(study: Study) -> list[type[Stage]]:
    """Cutoffs come before the costly map, so that they fail early, unless they are cut from it."""
    stages = list(STAGES)
    if study.cutoffs.method == OPTIMAL:
        stages.remove(CutoffsStage)
        stages.insert(stages.index(PredictStage) + 1, OptimalCutoffsStage)
    return stages
