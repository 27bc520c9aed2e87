"""What a run did, as a paragraph for a paper."""

from collections.abc import Iterator

from habitatrf.report.answer import Findings, estimate_method
from habitatrf.report.chapters.abundance_chapter import AbundanceSummary
from habitatrf.report.chapters.design_chapter import DesignSummary
from habitatrf.report.chapters.fit_chapter import FitSummary
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.formatting import joined
from habitatrf.study.stage import Run

_LEARNERS = {
    "forest": "a random forest (Breiman 2001) of {n_trees:,} trees on class-balanced bags",
    "extra_trees": "extremely randomised trees (Geurts et al. 2006)",
    "boosting": "gradient-boosted trees (Friedman 2001)",
}
_FOLDS = {
    "random": "at random, with those of one cell kept together",
    "blocks": "by blocks of {block_km:g} km",
    "dataset": "by data set",
}
_RULES = {
    "optimal": "that minimise the expected variance of a stratified survey (Dalenius and Hodges "
    "1959), given the held-out predictions and the catches",
    "fixed": "at values chosen beforehand",
    "nested": "at thresholds of maximum sensitivity plus specificity",
    "mirror": "at the threshold of maximum sensitivity plus specificity and at its complement",
    "crossing": "by an ordinal regression of counts on the prediction",
    "intercept": "by an ordinal regression of counts on the prediction",
}
_ALLOCATIONS = {
    "proportional": "in proportion to area",
    "neyman": "by Neyman's rule (Cochran 1977)",
    "cost": "by area, standard deviation and cost (Cochran 1977)",
    "safe": "a quarter by area and the rest by Neyman's rule (Cochran 1977)",
}


def findings_of(run: Run) -> Findings:
    return Findings(run.folder, list(run.summaries.values()))


def methods_of(run: Run) -> list[str]:
    findings = findings_of(run)
    return [*_model(run, findings), *_survey(run, findings)]


def _model(run: Run, findings: Findings) -> Iterator[str]:
    study, fit, frame = run.study, findings.get(FitSummary), run.frame
    model = (run.parts[next(iter(run.compared()))] if run.parts else run).model()
    is_density = model.quantity == "density"
    what = "catch per unit of effort" if is_density else "occurrence"
    samples = f"for each of {len(run.compared())} species"
    if fit:
        samples = f"at {fit.rows.kept:,} samples"
        if fit.background:
            samples = f"at {fit.rows.presences:,} records, against background points,"
    yield (
        f"We modelled {what} {samples} from {joined(list(study.covariates))}, on a grid of "
        f"{frame.shape[0]:,} by {frame.shape[1]:,} cells ({frame.crs.name})."
    )
    if study.conditions:
        yield f"We also included {joined(study.conditions)}, and standardised the map for them."
    settings = model.get_params()
    learners = [_LEARNERS[name].format(**settings) for name in settings["learners"]]
    folds = _FOLDS[study.forest.folds].format(block_km=study.forest.block_km)
    yield (
        f"Samples were split into {len(set(model.folds_))} folds {folds}. With each fold left out "
        f"we fitted {'the mean of ' * (len(learners) > 1)}{joined(learners)}, and the map is the "
        "mean of these models."
    )
    if study.forest.calibrate and not is_density:
        yield "Probabilities were calibrated on the held-out predictions."
    if fit:
        name, score = findings.skill
        cited = " (Hirzel et al. 2006)" * (fit.boyce is not None)
        yield f"On the held-out samples, the {name}{cited} was {score:.2f}."
    if study.insight.extrapolation:
        yield (
            "Extrapolation was mapped as the multivariate environmental similarity surface (Elith "
            "et al. 2010)."
        )


def _survey(run: Run, findings: Findings) -> Iterator[str]:
    study = run.study
    if strata := findings.get(StrataSummary):
        others = ["regions"] * bool(study.strata.regions) + ["depth bands"] * bool(
            study.strata.depth
        )
        crossed = f", crossed with {joined(others)}," if others else ""
        how = "that the species share" if run.parts else _RULES[study.cutoffs.method]
        yield (
            f"The area was cut into {len(strata.mapped_area_km2)} classes {how}. These{crossed} "
            f"gave {strata.n_strata:,} strata."
        )
    if design := findings.get(DesignSummary):
        drawn = "at random"
        if design.method == "grts":
            drawn = (
                "by generalised random-tessellation stratified sampling (Stevens and Olsen 2004)"
            )
        how = _ALLOCATIONS[design.allocation]
        yield f"We allocated {design.sites:,} sites to the strata, {how}, and drew them {drawn}."
    if findings.get(AbundanceSummary) and study.estimate:
        yield estimate_method(study.estimate.variance)
