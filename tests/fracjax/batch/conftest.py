import jax
import pytest

from fracjax._batch import alone, capacity, gradients, tile
from fracjax._jax import loop, placement


@pytest.fixture
def solved_alone(monkeypatch):
    """How many members each gradient has left to the single solver."""
    counts = []

    def counting(job, source, extra, chosen, *rest):
        jax.debug.callback(lambda count: counts.append(int(count)), chosen.sum())
        return alone.solve_chosen(job, source, extra, chosen, *rest)

    monkeypatch.setattr(gradients, "solve_chosen", counting)
    return counts


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Under `jit`, a batch takes the path of a GPU, in several tiles and panels."""
    monkeypatch.setattr(loop, "lowering_for", lambda cpu: placement.lowering_for(False))
    monkeypatch.setattr(capacity, "widest", lambda size: (4, 64))
    monkeypatch.setattr(tile, "PANEL", 7)
