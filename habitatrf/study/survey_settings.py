"""The study file's [design] and [estimate] sections."""

from habitatrf.study.section import Section


class DesignSettings(Section):
    pass


class EstimateSettings(Section):
    pass
