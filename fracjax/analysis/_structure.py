"""Which states carry infection and which flows are new infections.

The answer depends on the model's form alone. It is read from where each rate vanishes, under
parameters in general position, so it holds for rates written as Python functions too.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from fracjax.analysis._rates import AnalysisError, host_rates, stoichiometry
from fracjax.models._model import Model
from fracjax.models._strata import Stratum

# A flow may be switched on for only part of the time.
_TIMES = np.array([0.0, *(1.37 * 3.0 ** np.arange(-1, 14))])[:, None]


class Infection(NamedTuple):
    """The parts of a model that its next-generation matrix is built from.

    Attributes:
        states: The infected states: those that can lead to transmission.
        flows: The flows that count as new infections.
    """

    states: tuple[str, ...]
    flows: tuple[str, ...]


@functools.lru_cache(maxsize=64)
def infection(model: Model) -> Infection:
    """The infected states and new infections of a model, as declared or else as inferred.

    A contact flow is one that needs a second state, its driver, besides its source. Infected
    states lie on a path, free of contacts, from a contact flow's target to a driver. New
    infections enter them from the other states, or by birth; shedding is not one.
    """
    if not model.compartmental:
        raise AnalysisError("The model is a set of equations, which has no infection.")
    if (
        model.groups.strata
        and len(model.states) > len(model.compartments)
        and (whole := _as_one_group(model))
    ):
        suffix, names = whole.groups.names("")[0], model.groups.names
        return Infection(
            *(
                tuple(own for name in part for own in names(name.removesuffix(suffix)))
                for part in infection(whole)
            )
        )
    declared = [state for name in model.infected or () for state in model.groups.names(name)]
    infected = np.isin(model.states, declared) if model.infected else _infer_infected(model)
    sources, targets = _ends(model)
    enters = infected @ targets
    inferred = enters & ~(infected @ sources) & ~(unconnected(model) @ targets)
    # A flow from outside that needs the uninfected is an infection, wherever it leads.
    inferred |= enters & ~sources.any(axis=0) & ~_runs(model, infected[None])[0]
    inferred &= ~lagged_copies(model)
    new = []
    for index, (name, flow) in enumerate(model.flows.items()):
        if flow.new_infection and not enters[index]:
            raise AnalysisError(f"Flow {name!r} is a new infection but enters no infected state.")
        if inferred[index] if flow.new_infection is None else flow.new_infection:
            new.append(name)
    if not new:
        raise _undeclared(model, "which flows are new infections")
    return Infection(tuple(np.array(model.states)[infected].tolist()), tuple(new))


def _as_one_group(model: Model) -> Model | None:
    """The model with only its first group, unless a rate names another.

    An empty group would make a share such as I / (S + I + R) NaN, and mixing would spread that.
    """
    strata = {
        name: Stratum(own.groups[:1], dict.fromkeys(own.mixing, ((1.0,),)))
        for name, own in model.groups.strata.items()
    }
    flows = {
        name: flow for name, flow in model.arguments["flows"].items() if name not in model.flows
    }
    if any(
        model.flows[name].new_infection for name in model.arguments["flows"].keys() - flows.keys()
    ):
        return None
    try:
        return model.replace(strata=strata, flows=flows, initial=None)
    except ValueError:
        return None


def infected_mask(model: Model) -> np.ndarray:
    """Whether each state is infected."""
    return np.isin(model.states, infection(model).states)


def new_infection_mask(model: Model) -> np.ndarray:
    """Whether each flow is a new infection."""
    return np.isin(list(model.flows), infection(model).flows)


def unconnected(model: Model) -> np.ndarray:
    """States that exchange nothing with the others, such as virus in the environment."""
    transfers = _transfers(model)
    return ~np.any(transfers | transfers.T, axis=0)


@functools.lru_cache(maxsize=64)
def tallies(model: Model) -> np.ndarray:
    """States that only count, such as the dead: nothing leaves them and no rate reads them."""
    unknown = np.where(np.eye(len(model.states), dtype=bool), np.nan, 1.0)
    read = np.isnan(_probe(model, unknown)).any(axis=(0, 2))
    return ~read & ~_ends(model)[0].any(axis=1)


@functools.lru_cache(maxsize=64)
def origins(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The states that infection fills, and for each (rows) the susceptible states it drew on."""
    infected, (sources, targets) = infected_mask(model), _ends(model)
    susceptible = ~infected & (sources @ (infected @ targets))
    reaches = _closure(_transfers(model) & ~susceptible)
    filled = infected @ reaches
    return filled, reaches.T & susceptible & filled[:, None]


def _infer_infected(model: Model) -> np.ndarray:
    sources, targets = _ends(model)
    alone = np.eye(len(model.states), dtype=bool)
    runs_alone = _runs(model, alone)
    has_source = sources.any(axis=0)
    drivers = runs_alone & ~has_source & ~_runs(model, np.zeros_like(alone[:1]))
    for state, leaving in enumerate(sources):
        if (needs_more := leaving & ~runs_alone[state]).any():
            drivers |= _runs(model, alone | alone[state]) & needs_more
    drivers &= ~lagged_copies(model)
    declared = np.array([flow.new_infection is True for flow in model.flows.values()])
    contact = (has_source & drivers.any(axis=0)) | declared
    leads_to = _closure(((sources | drivers) & ~contact) @ targets.T)
    # A contact that leads to no driver, such as tracing or boosting, transmits nothing.
    while True:
        infectious = leads_to @ (drivers @ contact)
        transmits = contact & (infectious @ targets)
        if (transmits == contact).all():
            break
        contact = transmits
    infected = ((targets @ contact) @ leads_to) & infectious
    if not (contact & ~(infected @ sources)).any():
        raise _undeclared(model, "which states are infected")
    return infected


@functools.lru_cache(maxsize=64)
def lagged_copies(model: Model) -> np.ndarray:
    """Which flows repeat an earlier one of two or more states after a lag, as a fixed period does.

    Such a flow reads at a lag all that the other reads, and takes people from where that one leads.
    """
    if not model.lags:
        return np.zeros(len(model.flows), bool)
    args, size = _general_position(model), len(model.states)
    ages, times = np.array([0, *model.delays(args)], float), _TIMES[:1]
    known, unknown = np.full((size, size), 0.15), np.where(np.eye(size, dtype=bool), np.nan, 0.15)

    def reads(age: int) -> np.ndarray:
        y, *past = (unknown if own == age else known for own in range(len(ages)))
        return np.isnan(host_rates(model, times, y, args, past=past)[0])

    # By age, state and flow.
    read = np.array([reads(age) for age in range(len(ages))])
    every, (sources, targets) = read.any(axis=0), _ends(model)
    youngest = np.where(read.any(axis=1), ages[:, None], np.inf).min(axis=0)
    leads_to = targets.T @ _closure(_transfers(model)) @ sources & (every.sum(axis=0) > 1)[:, None]
    holds = ~(every.T @ ~read)
    return (leads_to & holds & (youngest[:, None] < ages[:, None, None])).any(axis=(0, 1))


def is_open(model: Model) -> bool:
    """Whether people are born into the uninfected states, and die from them."""
    (sources, targets), uninfected = _ends(model), ~infected_mask(model)
    births = uninfected @ targets & ~sources.any(axis=0)
    leaves = ~targets.any(axis=0) | tallies(model) @ targets
    return bool(births.any() and (uninfected @ sources & leaves).any())


def _undeclared(model: Model, what: str) -> AnalysisError:
    return AnalysisError(
        f"{model.name}: cannot tell {what}. Give the model `infected=[...]`, and mark each flow "
        "that is a new infection with `new_infection=True`."
    )


def _ends(model: Model) -> tuple[np.ndarray, np.ndarray]:
    return stoichiometry(model) < 0, stoichiometry(model) > 0


def _transfers(model: Model) -> np.ndarray:
    sources, targets = _ends(model)
    return sources @ targets.T


def _closure(edges: np.ndarray) -> np.ndarray:
    return np.isfinite(
        scipy.sparse.csgraph.shortest_path(
            np.ascontiguousarray(edges, dtype=float), unweighted=True
        )
    )


def _runs(model: Model, populated: np.ndarray) -> np.ndarray:
    """Whether each flow (columns) ever runs when only the states of a row are populated."""
    return np.any(abs(_probe(model, populated)) > 0, axis=0)


def _general_position(model: Model) -> dict[str, float]:
    random = np.random.default_rng(0)
    return {name: (x or 0.5) * random.uniform(0.6, 0.9) for name, x in model.parameters.items()}


def _probe(model: Model, ys: np.ndarray) -> np.ndarray:
    sizes = np.random.default_rng(1).uniform(0.1, 0.2, ys.shape[-1])
    return host_rates(model, _TIMES, ys * sizes, _general_position(model))
