"""If anything that `f` reads has changed, the answer changes."""

import sys
import types

import numpy as np
import pytest

import fracjax

RATE = 1.0
settings = types.ModuleType("settings")
settings.rate = 1.0


class Defaults:
    rate = 1.0


class Decay:
    def __call__(self, t, y, args):
        return -RATE * y


@pytest.mark.parametrize(
    ("f", "owner", "name"),
    [
        (lambda t, y, args: -Defaults.rate * y, Defaults, "rate"),
        (lambda t, y, args: -settings.rate * y, settings, "rate"),
        (Decay(), sys.modules[__name__], "RATE"),
    ],
    ids=["class", "module", "global of a callable"],
)
def test_a_changed_attribute(f, owner, name, monkeypatch):
    for rate in (1.0, 2.0):
        monkeypatch.setattr(owner, name, rate)
        found = fracjax.solve(f, 1.0, [1.0], fracjax.Caputo(1.0)).ys[0]
        assert found == pytest.approx(np.exp(-rate), rel=1e-7)
