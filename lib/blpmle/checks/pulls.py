# TRANSITION: the whole file.
from blpmle.results.clusters import dependent_groups

by_row = None


def groups_of(spec, result):  # type: ignore
    return dependent_groups(spec, result.residuals, result.settings.persistence)
