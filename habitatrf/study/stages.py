"""Every stage, in the order of a run."""

from habitatrf.study.fit_stage import FitStage
from habitatrf.study.predict_stage import PredictStage
from habitatrf.study.stack_stage import StackStage
from habitatrf.study.stage import Stage
from habitatrf.study.strata_stage import CutoffsStage, StrataStage

STAGES: tuple[type[Stage], ...] = (
    StackStage,
    FitStage,
    CutoffsStage,
    PredictStage,
    StrataStage,
)
