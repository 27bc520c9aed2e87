"""The study file's [structures] section."""

from habitatrf.study.section import Section


class StructureSettings(Section):
    pass
