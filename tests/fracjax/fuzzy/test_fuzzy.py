import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fracjax import Caputo, SolveError
from fracjax.fuzzy import Interval, Trapezoidal, Triangular, bands, lower_and_upper_ends
from fracjax.fuzzy._search import widen
from fracjax.models import Model, sir

SIR = Model(sir.states, sir.flows, sir.parameters | {"order": 0.9}, sir.initial)
BOX = {"beta": Interval(1.2, 2.4), "gamma": Interval(0.35, 0.55)}


def caputo(args):
    return Caputo(args["order"])


def outbreak(**numbers):
    """Always the same four inputs, so that the tests share their compiled code."""
    args = BOX | {"N": Interval(763, 763), "order": Interval(0.9, 0.9)} | numbers
    return SIR, SIR.initial_state, [3, 6, 10], caputo, args


def test_cuts():
    assert Interval(1, 3).cut(0.7) == (1, 3)
    assert Triangular(1, 2, 6).cut(0.25) == (1.25, 5)
    assert Triangular(0.1, 0.3, 0.7).cut(1) == (0.3, 0.3)
    assert Trapezoidal(0, 2, 3, 7).cut(0.5) == (1, 5)


def test_the_true_range_which_the_corners_miss():
    result = bands(*outbreak())
    assert_allclose(result.lower[0, :, 1], [6.914584, 37.340925, 60.908902], rtol=1e-7)
    assert_allclose(result.upper[0, :, 1], [307.119014, 343.763773, 243.947944], rtol=1e-7)
    assert_array_equal(result.upper[-1], result.upper[0])
    assert result.converged.all()
    assert 1.21 < result.upper_at[0, 1, 1, result.inputs.index("args['beta']")] < 2.39


def test_bands_nest_and_their_ends_are_attained():
    problem = outbreak(
        beta=Triangular(1.2, 1.7, 2.4),
        gamma=Trapezoidal(0.35, 0.4, 0.5, 0.55),
        N=Triangular(700, 763, 800),
        order=Triangular(0.8, 0.9, 1),
    )
    result = bands(*problem, levels=[0, 1], samples=128)
    assert (result.lower[0] < result.lower[1]).all() and (result.upper[0] > result.upper[1]).all()
    for place, value in (result.lower_at, result.lower), (result.upper_at, result.upper):
        point = zip(sorted(problem[-1]), place[0, 1, 1], strict=True)
        exact = outbreak(**{name: Interval(x, x) for name, x in point})
        assert_allclose(lower_and_upper_ends(*exact)[0][0, 1, 1], value[0, 1, 1], rtol=1e-7)


def test_lower_and_upper_ends_cross():
    lower, upper = lower_and_upper_ends(*outbreak(), levels=0)
    assert_allclose(lower[0, :, 1], [13.107, 110.658, 243.644], atol=5e-4)
    assert_allclose(upper[0, :, 1], [201.496, 204.891, 60.909], atol=5e-4)


def test_a_fuzzy_state_of_any_structure_and_whole_numbers_in_args():
    def decay(t, y, args):
        rate = args["rates"][args["which"]]
        return {"x": -rate * y["x"]}

    y0, args = {"x": [1, Triangular(1, 2, 4)]}, {"rates": [9.0, Interval(1, 2)], "which": 1}
    lower, upper = lower_and_upper_ends(decay, y0, 1, Caputo(1), args, levels=[0, 1])
    assert_allclose(lower["x"][:, 0], np.array([[1, 1], [1, 2]]) / np.e, rtol=1e-7)
    assert_allclose(upper["x"][:, 0], np.array([[1, 4], [1, 2]]) / np.e**2, rtol=1e-7)


def test_a_failed_solve_names_its_inputs():
    with pytest.raises(SolveError, match=r"args\['N'\] = 0, args\['beta'\] = 1.2"):
        lower_and_upper_ends(*outbreak(N=Interval(0, 763)), levels=0)


class Hills:
    """A broad hill and a higher, narrow one, as one output, and their negative as another."""

    centres, widths, heights = np.array([[0.3, 0.3], [0.81, 0.77]]), np.array([0.2, 0.04]), [1, 1.1]

    def each(self, x):
        return self.heights * np.exp(-((x - self.centres) ** 2).sum(1) / self.widths**2)

    def values(self, xs):
        return np.array([self.linearised(x)[0] for x in xs])

    def linearised(self, x):
        slope = -2 * (self.each(x) / self.widths**2) @ (x - self.centres)
        return self.each(x).sum() * np.array([1, -1]), np.stack([slope, -slope])


def test_the_search_climbs_more_than_the_best_sample():
    extremes = widen(None, Hills(), np.zeros(2), np.ones(2), 256, 3)
    assert_allclose(extremes.heights[[1, 0], [0, 1]], 1.1, rtol=1e-5)
    assert_allclose(extremes.places[1, 0], [0.81, 0.77], atol=1e-4)


def test_a_search_without_gradients_is_not_called_converged():
    class Rough(Hills):
        def linearised(self, x):
            return super().linearised(x)[0], np.full((2, 2), np.nan)

    assert not widen(None, Rough(), np.zeros(2), np.ones(2), 16, 1).converged.any()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Interval(2, 1), "low ≤ high"),
        (lambda: Triangular(0, 1, np.inf), "`high` must be one finite number"),
        (lambda: 763 - Interval(1, 2), "give `y0` as a function"),
        (lambda: bands(*outbreak(), levels=[2]), "`levels`"),
        (lambda: bands(*outbreak(), samples=0), "`samples`"),
        (lambda: bands(*outbreak(), throw=False), "`throw`"),
        (lambda: bands(sir, [762, 1, 0], 1, Caputo(1)), "Neither `args` nor `y0`"),
        (lambda: bands(sir, [762, 1, 0], [], Caputo(1), BOX), "`ts` is empty"),
        (lambda: bands(sir, [762j, 1, 0], 1, Caputo(1), BOX), "complex"),
        (lambda: bands(sir, np.array([762, Interval(1, 2), 0]), 1, Caputo(1)), "in a list"),
        (lambda: jax.jit(lambda t: bands(sir, [762, 1, 0], t, Caputo(1), BOX))(1), "outside jit"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
