"""The stage that writes stack.zarr."""

from typing import Any

import dask.array as da

from habitatrf.errors import InputError, listing, note
from habitatrf.io.store.layer_store import LayerStore
from habitatrf.io.store.stack import DOMAIN, assemble_stack, dismantle_stack
from habitatrf.report.chapters.stack_chapter import LayerSummary, StackSummary
from habitatrf.report.page import Chapter
from habitatrf.study.layers import build_domain, build_layer, build_layers
from habitatrf.study.settings.covariate_settings import Covariate
from habitatrf.study.stage import STACK, Run, Stage


def layer_settings(run: Run, name: str) -> list[Any]:
    """What decides one layer's values. Chunks do not."""
    study = run.study
    if name == DOMAIN:
        return [study.domain, *(layer_settings(run, used) for used in study.domain.ranges)]
    covariate = study.covariates[name]
    depth = layer_settings(run, covariate.depth) if covariate.needs_depth else None
    structures = study.structures if covariate.structures else None
    return [name, study.frame.model_dump(exclude={"chunks"}), covariate, depth, structures]


def _meaning(covariate: Covariate) -> str:
    if covariate.distance_to:
        files = listing(dict.fromkeys(source.path.name for source in covariate.distance_to), 3)
        way = " through water" * bool(covariate.around)
        return f"Distance{way} to the nearest feature of {files}."
    if covariate.coordinate:
        return f"The frame's own {covariate.coordinate}."
    if covariate.structures:
        return "Distance to the nearest of the merged structures."
    return "At the sea floor." * bool(covariate.ocean)


class StackStage(Stage):
    name = "stack"
    shared = True
    outputs = (STACK,)
    summary: StackSummary

    def settings(self) -> Any:
        return [self._keys()]

    def prepare(self) -> list[str]:
        frame, covariates = self.run.frame, self.study.covariates
        merging = any(covariate.structures for covariate in covariates.values())
        structures = self.run.structures.structures if merging else None
        self.layers = build_layers(frame, covariates, structures)
        bands = self.study.strata.depth
        depths = [own.depth for own in covariates.values() if own.needs_depth]
        for name in [*depths, *([bands.covariate] if bands else [])]:
            self.layers[name].attrs["units"] = self.layers[name].attrs.get("units") or "m"
        self.layers[DOMAIN] = domain = build_domain(frame, self.study.domain, self.layers)
        self.unfilled = {}  # within the domain, so that no other filled cell is counted
        for name, covariate in covariates.items():
            if covariate.fill_gaps:
                bare = covariate.model_copy(update={"fill_gaps": 0})
                layer = build_layer(frame, name, bare, self.layers)
                self.unfilled[name] = layer.copy(
                    data=da.where(domain.data, layer.data, self.layers[name].data)
                )
        return [repr(frame), f"Covariates: {', '.join(covariates)}"]

    def execute(self) -> StackSummary:
        keys, store = self._keys(), LayerStore(self.run.work / "layers")
        assembly = self.run.work / "assembly"
        for earlier in (assembly, self.run.work / "outdated" / STACK):
            dismantle_stack(earlier, store)
        store.discard_all_but(set(keys.values()))
        store.write(
            {keys[name]: layer for name, layer in self.layers.items()},
            unfilled={keys[name]: layer for name, layer in self.unfilled.items()},
            description="Building the stack",
        )
        layers = {name: LayerSummary.of(store.summary(key)) for name, key in keys.items()}
        self._check(layers)
        assemble_stack(store, keys, self.run.frame, assembly)
        assembly.rename(self.run.folder / STACK)
        cells = layers.pop(DOMAIN).valid_cells
        return StackSummary(shape=self.run.frame.shape, domain_cells=cells, covariates=layers)

    def chapters(self) -> list[Chapter]:
        meanings = {name: _meaning(own) for name, own in self.study.covariates.items()}
        return [self.summary.chapter(self.run.folder / STACK, self.study.categorical, meanings)]

    def _keys(self) -> dict[str, str]:
        # A layer keeps its count of filled cells, which depends on the domain.
        domain = layer_settings(self.run, DOMAIN)
        filled = [name for name, own in self.study.covariates.items() if own.fill_gaps]
        return {
            name: self.run.fingerprint(
                self.study.frame, layer_settings(self.run, name), *domain * (name in filled)
            )
            for name in (*self.study.covariates, DOMAIN)
        }

    def _check(self, layers: dict[str, LayerSummary]) -> None:
        for name, (lowest, highest) in self.study.domain.ranges.items():
            least, most = layers[name].actual_range or (lowest, highest)
            if most < lowest or least > highest:
                raise InputError(
                    f"domain.ranges.{name} = [{lowest:g}, {highest:g}] leaves no cell: {name} runs "
                    f"from {least:.6g} to {most:.6g}. Check its sign: elevation = true is for "
                    "heights, and not for depths."
                )
        for name, covariate in self.study.covariates.items():
            if not layers[name].valid_cells:
                advice = (
                    f"that {covariate.depth} is positive down" if covariate.ocean else "its file"
                )
                raise InputError(
                    f"covariates.{name} has no value anywhere in the frame. Check {advice}."
                )
            if filled := layers[name].filled_cells:
                note(
                    f"{name}: {filled:,} empty cells of the domain were filled from within "
                    f"{covariate.fill_gaps}."
                )
        if not layers[DOMAIN].valid_cells:
            signs = [
                f" {name} has negative values: if it holds heights, set elevation = true."
                for name, (lowest, _) in self.study.domain.ranges.items()
                if self.study.covariates[name].raster
                and min(layers[name].actual_range or [0]) < 0 <= lowest
            ]
            raise InputError(
                "The domain holds no cell of the frame. Check within, outside and ranges."
                + "".join(signs)
            )
