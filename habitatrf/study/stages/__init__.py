"""Every stage, in the order of a run."""

from habitatrf.study.stage import Stage
from habitatrf.study.stages.design_stage import DesignStage
from habitatrf.study.stages.estimate_stage import EstimateStage
from habitatrf.study.stages.extrapolation_stage import ExtrapolationStage, FlaggingStage
from habitatrf.study.stages.fit_stage import FitStage
from habitatrf.study.stages.insight_stage import InsightStage, TuningStage
from habitatrf.study.stages.predict_stage import PredictStage
from habitatrf.study.stages.report_stage import ComparisonStage, ReportStage
from habitatrf.study.stages.scenario_stage import ScenarioStage
from habitatrf.study.stages.stack_stage import StackStage
from habitatrf.study.stages.strata_stage import CutoffsStage, StrataStage
from habitatrf.study.stages.structures_stage import StructuresStage

STAGES: tuple[type[Stage], ...] = (
    StackStage,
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
    ScenarioStage,
    ReportStage,
)
# For all species together, after each one's own, in a study that has several.
JOINT_STAGES: tuple[type[Stage], ...] = (ComparisonStage,)
