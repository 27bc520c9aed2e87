"""Every stage, in the order of a run."""

from habitatrf.study.design_stage import DesignStage
from habitatrf.study.estimate_stage import EstimateStage
from habitatrf.study.extrapolation_stage import ExtrapolationStage, FlaggingStage
from habitatrf.study.fit_stage import FitStage
from habitatrf.study.insight_stage import InsightStage, TuningStage
from habitatrf.study.predict_stage import PredictStage
from habitatrf.study.report_stage import ReportStage
from habitatrf.study.scenario_stage import ScenarioStage
from habitatrf.study.stack_stage import StackStage
from habitatrf.study.stage import Stage
from habitatrf.study.strata_stage import CutoffsStage, StrataStage
from habitatrf.study.structures_stage import StructuresStage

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
