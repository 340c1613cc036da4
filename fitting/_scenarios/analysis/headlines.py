"""The outputs that an analysis puts first: R0, one state's peak and its time, and the end."""

from collections.abc import Callable

from fitting._inference.uncertainty.profiles import in_region
from fitting._scenarios.analysis.courses import sums_of
from fitting._studies.plan import infection_of
from fitting._studies.study import Study


def headlines(study: Study, has_r0: bool, varies: Callable[[str], bool]) -> list[str]:
    """The peak is that of the likeliest state whose peak `varies`."""
    region, states = next(iter(study.regions), ""), _candidates(study)
    state = next((x for x in states if varies(in_region(region, f"{x}.peak"))), states[0])
    last = "final_size" if infection_of(study.model) else f"{states[0]}.final"
    names = ["R0"] * has_r0 + [f"{state}.peak", f"{state}.peak_time", last]
    return [in_region(region, name) for name in names]


def _candidates(study: Study) -> list[str]:
    """The infected, and then the states that they pass through. A sum stands for its groups."""
    model, infection = study.model, infection_of(study.model)
    infected = infection.states if infection else model.states[::-1]
    flows = model.flows.values()
    sources = {flow.source for flow in flows}
    drawn_on = {model.flows[name].source for name in (infection.flows if infection else ())}
    following = [
        flow.target
        for flow in flows
        if flow.source in infected and flow.target and flow.target in sources - drawn_on
    ]
    whole = {part: name for name, parts in sums_of(model).items() for part in parts}
    observed = {whole.get(str(each.level), each.level) for each in study.observations}

    def ranked(states: list[str] | tuple[str, ...]) -> list[str]:
        names = [whole.get(name, name) for name in states]
        return sorted(names, key=lambda x: (x not in observed, x != "I", not x.startswith("I")))

    return ranked(infected) + ranked(following)
