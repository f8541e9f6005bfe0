"""Warnings about where a model's times fall among those of the data."""

from data2ld.engine.problem.design import Design
from data2ld.engine.problem.timeline import impulse_times


def remarks_on_times(design: Design) -> list[str]:
    found = []
    if design.system.initial and design.system.initial_time is None:
        starts = sorted({run.initial_time + design.origin for run in design.runs})
        fix = "If they hold at another time, give t under [initial]."
        if len(starts) > 1:
            span = f"{starts[0]:.12g} to {starts[-1]:.12g}"
            found.append(f"The initial values were put at each experiment's first time, from {span}. {fix}")
        elif any(run.initial_time < run.times[0] for run in design.runs):
            found.append(f"The initial values were put at {starts[0]:.12g}, a row with no observation. {fix}")
    early = impulse_times(design)
    if len(early := early[early < min(run.start for run in design.runs)]):
        found.append(
            f"The impulse at {early[0] + design.origin:g} comes before the data, so it has no effect. "
            "Start earlier, with t under [initial]."
        )
    return found
