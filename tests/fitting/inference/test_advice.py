"""What a fit advises when its data begin too soon for a reporting delay."""

import dataclasses

import pytest

from fitting import Delay, Observation, fit
from tests.fitting.inference.studies import BARE, school


@pytest.mark.parametrize("delay", [2.5, Delay("gamma", mean=5, sd=1.5)])
def test_data_within_a_delay_of_the_start_ask_for_an_earlier_one(delay):
    study = school()
    counts = Observation(
        study.observations[0].data, incidence="infection", likelihood="poisson", delay=delay
    )
    warnings = " ".join(fit(dataclasses.replace(study, observations=(counts,)), **BARE).warnings)
    assert "earlier" in warnings and "negative_binomial" not in warnings
