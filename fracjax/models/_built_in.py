"""The models that ship with fracjax."""

from collections.abc import Mapping
from types import MappingProxyType

from fracjax.models._dwell import Dwell
from fracjax.models._flow import Flow
from fracjax.models._model import Model


def _deaths(*states: str) -> dict[str, Flow]:
    return {f"death_{state}": Flow(f"mu * {state}", state) for state in states}


sir = Model(
    ["S", "I", "R"],
    {"infection": Flow("beta * S * I / N", "S", "I"), "recovery": Flow("gamma * I", "I", "R")},
    parameters={"beta": 1.7, "gamma": 0.45, "N": 763},
    initial={"S": "N - 1", "I": 1},
    name="sir",
    citation="Kermack and McKendrick (1927)",
)

seir = Model(
    ["S", "E", "I", "R"],
    {
        "infection": Flow("beta * S * I / N", "S", "E"),
        "onset": Flow("sigma * E", "E", "I"),
        "recovery": Flow("gamma * I", "I", "R"),
    },
    parameters={"beta": 1.7, "sigma": 1.0, "gamma": 0.45, "N": 763},
    initial={"S": "N - 1", "I": 1},
    name="seir",
    citation="Kermack and McKendrick (1927), with a latent stage",
)

renewal = Model(
    ["S", "I", "R"],
    {
        "infection": Flow("beta * onward * S / N", "S", "I"),
        "onward": Flow(
            source="I", target="R", dwell=Dwell("gamma", mean="generation_mean", sd="generation_sd")
        ),
    },
    parameters={"beta": 2.0, "generation_mean": 5.0, "generation_sd": 2.0, "N": 100_000},
    initial={"S": "N - 10", "I": 10},
    name="renewal",
    citation="Kermack and McKendrick (1927), in the form of Fraser (2007)",
)

seqir = Model(
    ["S", "E", "Q", "Ia", "Is", "R"],
    {
        "birth": Flow("Lambda", target="S"),
        "infection": Flow("beta * S * E", "S", "E"),
        "quarantine_S": Flow("tau * S", "S", "Q"),
        "quarantine_E": Flow("gamma * E", "E", "Q"),
        "asymptomatic_E": Flow("sigma * E", "E", "Ia"),
        "asymptomatic_Q": Flow("theta * Q", "Q", "Ia"),
        "onset_E": Flow("eta * E", "E", "Is"),
        "onset_Q": Flow("nu * Q", "Q", "Is"),
        "recovery_Ia": Flow("r1 * Ia", "Ia", "R"),
        "recovery_Is": Flow("r2 * Is", "Is", "R"),
        "disease_death": Flow("delta * Is", "Is"),
        **_deaths("S", "E", "Q", "Ia", "Is", "R"),
    },
    parameters={
        "Lambda": 0.02537,
        "tau": 0.0002,
        "beta": 0.0805,
        "gamma": 0.00020138,
        "eta": 0.4478,
        "sigma": 0.0668,
        "theta": 0.0101,
        "nu": 0.0003208,
        "mu": 0.0106,
        "delta": 1.6728e-05,
        "r1": 5.734e-05,
        "r2": 1.673e-05,
    },
    initial={"S": 0.5, "E": 0.2, "Q": 0.1, "Ia": 0.2, "Is": 0.1},
    name="seqir",
    citation=(
        "Ibrahim, Abd El-Bar, Khader and Adel (2023), Studying and Simulating the Fractional "
        "COVID-19 Model Using an Efficient Spectral Collocation Approach"
    ),
)

sirc = Model(
    ["S", "I", "R", "C"],
    {
        "birth": Flow("mu * N", target="S"),
        "infection": Flow("beta * S * I", "S", "I"),
        "reinfection": Flow("sigma * beta * C * I", "C", "I"),
        "boosting": Flow("(1 - sigma) * beta * C * I", "C", "R"),
        "recovery": Flow("theta * I", "I", "R"),
        "waning_R": Flow("delta * R", "R", "C"),
        "waning_C": Flow("eta * C", "C", "S"),
        "disease_death": Flow("m * I", "I"),
        **_deaths("S", "I", "R", "C"),
    },
    parameters={
        "N": 345,
        "mu": 0.11,
        "beta": 0.15,
        "sigma": 0.6,
        "theta": 0.16,
        "m": 0.41,
        "eta": 0.5,
        "delta": 0.5,
    },
    initial={"S": "N - 1", "I": 1},
    name="sirc",
    citation=(
        "Alqahtani and Abdelkawy (2020), An efficient numerical algorithm for solving fractional "
        "SIRC model with salmonella bacterial infection"
    ),
)

reservoir = Model(
    ["S", "E", "I", "A", "R", "M"],
    {
        "birth": Flow("mu * N", target="S"),
        "infection": Flow("eta * S * (I + psi * A) / N + eta_w * S * M", "S", "E"),
        "onset": Flow("(1 - theta) * omega * E", "E", "I"),
        "asymptomatic": Flow("theta * rho * E", "E", "A"),
        "recovery_I": Flow("tau * I", "I", "R"),
        "recovery_A": Flow("tau_a * A", "A", "R"),
        "shedding": Flow("shed_i * I + shed_a * A", target="M"),
        "clearance": Flow("decay * M", "M"),
        **_deaths("S", "E", "I", "A", "R"),
    },
    parameters={
        "N": 8_266_000,
        "mu": 3.567816157569033e-05,
        "eta": 0.05,
        "psi": 0.02,
        "eta_w": 1.231e-06,
        "theta": 0.1243,
        "omega": 0.00047876,
        "rho": 0.005,
        "tau": 0.09871,
        "tau_a": 0.854302,
        "shed_i": 0.000398,
        "shed_a": 0.001,
        "decay": 0.01,
    },
    initial={"S": "N - 200482", "E": 200_000, "I": 282, "A": 200, "M": 50_000},
    name="reservoir",
    citation=(
        "Alderremy, Gómez-Aguilar, Aly and Saad (2021), A fuzzy fractional model of coronavirus "
        "(COVID-19) and its study with Legendre spectral method"
    ),
)

_ITALY = 60e6

sidarthe = Model(
    ["S", "I", "D", "A", "R", "T", "H", "E"],
    {
        "infection": Flow("S * (alpha * I + beta * D + gamma * A + delta * R)", "S", "I"),
        "diagnosis_I": Flow("epsilon * I", "I", "D"),
        "diagnosis_A": Flow("theta * A", "A", "R"),
        "onset_I": Flow("zeta * I", "I", "A"),
        "onset_D": Flow("eta * D", "D", "R"),
        "worsening_A": Flow("mu * A", "A", "T"),
        "worsening_R": Flow("nu * R", "R", "T"),
        "recovery_I": Flow("lambda * I", "I", "H"),
        "recovery_D": Flow("rho * D", "D", "H"),
        "recovery_A": Flow("kappa * A", "A", "H"),
        "recovery_R": Flow("xi * R", "R", "H"),
        "recovery_T": Flow("sigma * T", "T", "H"),
        "death": Flow("tau * T", "T", "E"),
    },
    parameters={
        "alpha": 0.57,
        "beta": 0.011,
        "gamma": 0.456,
        "delta": 0.011,
        "epsilon": 0.171,
        "theta": 0.371,
        "zeta": 0.125,
        "eta": 0.125,
        "mu": 0.017,
        "nu": 0.027,
        "tau": 0.01,
        "lambda": 0.034,
        "rho": 0.034,
        "kappa": 0.017,
        "xi": 0.017,
        "sigma": 0.017,
    },
    initial={
        "S": 1 - 223 / _ITALY,
        "I": 200 / _ITALY,
        "D": 20 / _ITALY,
        "A": 1 / _ITALY,
        "R": 2 / _ITALY,
    },
    name="sidarthe",
    citation="Giordano et al. (2020), Nature Medicine 26, 855",
)

#: The five changes that make the six phases of Giordano et al., by day. `sidarthe` itself stays
#: in the first phase; `sidarthe.replace(changes=SIDARTHE_CHANGES)` goes through all six.
SIDARTHE_CHANGES: Mapping[float, Mapping[str, float]] = MappingProxyType(
    {
        time: MappingProxyType(values)
        for time, values in {
            4.0: {"alpha": 0.422, "beta": 0.0057, "gamma": 0.285, "delta": 0.0057},
            12.0: {"epsilon": 0.143},
            22.0: {
                "alpha": 0.36,
                "beta": 0.005,
                "gamma": 0.2,
                "delta": 0.005,
                "zeta": 0.034,
                "eta": 0.034,
                "mu": 0.008,
                "nu": 0.015,
                "lambda": 0.08,
                "rho": 0.017,
            },
            28.0: {"alpha": 0.21, "gamma": 0.11},
            38.0: {
                "epsilon": 0.2,
                "zeta": 0.025,
                "eta": 0.025,
                "rho": 0.02,
                "kappa": 0.02,
                "xi": 0.02,
                "sigma": 0.01,
            },
        }.items()
    }
)

#: Every built-in model, by name.
BUILT_IN: Mapping[str, Model] = MappingProxyType(
    {model.name: model for model in (sir, seir, seqir, sirc, reservoir, sidarthe, renewal)}
)
