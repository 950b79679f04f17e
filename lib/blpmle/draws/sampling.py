# TRANSITION: the whole file.
from blpmle.estimation.sampler import Run, fit_with_sampler, tilted_at, untilted_model  # noqa: F401


def sampled(run, spec, settings, starts):  # type: ignore
    if spec.population is None:
        return spec, run(spec, settings, starts)
    return fit_with_sampler(run, spec, settings, starts)
