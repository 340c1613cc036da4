"""What lags, events, strata and rates from files cost.

Errors are the largest over all outputs, relative to the solution's largest value. Each measurement
has a new process with no compilation cache, in which another equation is solved first, so that a
first call does not pay for starting the compiler.
"""

import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp

import fitting
from benchmarks._measure import in_fresh_process, loosest, side_by_side, timed
from benchmarks._script import Run, duration, error_text, figure, run_script, table, verdict
from benchmarks._solvers import ATOL_SHARE
from fitting._scenarios import run as scenarios
from fracjax import Caputo, Event, Solution, solve

_FEEDBACK = 1.5
_START, _THRESHOLD, _AFTER_HARVEST, _SURVIVING = 0.1, 0.8, 0.4, 0.7
# No output falls on a cull, where the solution has two values.
_CULLS = np.arange(1.05, 20, 3)
_TS = np.linspace(0.2, 20, 100)
# scipy is not asked for less than rounding leaves.
_LEAST_ERROR = 1e-12

_SIR = """format = 1
[flows]
infection = {{ from = "S", to = "I", rate = "{infection}" }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
[initial]
S = "N - 10"
I = 10
R = 0
[parameters]
gamma = 0.2
order = 0.85
{rest}
"""


def _after_a_throwaway(name: str, *arguments: Any) -> Any:
    solve(lambda t, y, args: -y, 1.0, [1.0], Caputo(0.5))
    return globals()[name](*arguments)


def _cold(run: Run, function: Callable[..., Any], *arguments: Any) -> Any:
    if run.quick:
        return function(*arguments)
    return in_fresh_process(_after_a_throwaway, function.__name__, *arguments)


def _lagging(t: Any, y: Any, args: Any, past: Any) -> Any:
    return -_FEEDBACK * past[0]


def _our_delay() -> Solution:
    return solve(_lagging, 1.0, _TS, Caputo(1), delays=[1.0])


def _exact_delay() -> np.ndarray:
    """Between whole times the solution is a polynomial: the integral of the one before."""
    pieces = [Polynomial([1.0])]
    while len(pieces) <= _TS[-1]:
        pieces.append(pieces[-1](1) - _FEEDBACK * pieces[-1].integ())
    return np.array([pieces[k](t - k + 1) for t, k in zip(_TS, _whole(_TS), strict=True)])


def _whole(ts: np.ndarray) -> np.ndarray:
    return np.ceil(ts).astype(int)


def _method_of_steps(**options: Any) -> np.ndarray:
    def rates(t: float, y: np.ndarray, past: Callable[[float], np.ndarray]) -> np.ndarray:
        return -_FEEDBACK * past(t - 1)

    past, y, ys, ends = (lambda t: np.ones(1)), np.ones(1), [], _whole(_TS)
    for end in range(1, ends[-1] + 1):
        piece = solve_ivp(rates, (end - 1, end), y, args=(past,), dense_output=True, **options)
        past, y = piece.sol, piece.y[:, -1]
        ys.append(past(_TS[ends == end])[0])
    return np.concatenate(ys)


def _logistic(t: Any, y: Any, args: Any = None) -> Any:
    return y * (1 - y)


_EVENTS = [
    Event(at=_CULLS, change=lambda t, y, args: _SURVIVING * y),
    Event(
        when=lambda t, y, args: y - _THRESHOLD,
        change=lambda t, y, args: _AFTER_HARVEST / _THRESHOLD * y,
        direction=1,
    ),
]


def _our_events() -> Solution:
    return solve(_logistic, _START, _TS, Caputo(1), events=_EVENTS)


def _exact_events() -> np.ndarray:
    """Between events the odds y / (1 − y) grow like exp(t)."""
    high, low = (np.log(y / (1 - y)) for y in (_THRESHOLD, _AFTER_HARVEST))
    t, y, ys = 0.0, _START, []
    for end in np.union1d(_TS, _CULLS):
        logit = np.log(y / (1 - y)) + end - t
        logit = logit if logit < high else low + (logit - high) % (high - low)
        t, y = end, 1 / (1 + np.exp(-logit))
        if end in _CULLS:
            y *= _SURVIVING
        else:
            ys.append(y)
    return np.array(ys)


def _restarted(**options: Any) -> np.ndarray:
    def harvest(t: float, y: np.ndarray) -> float:
        return y[0] - _THRESHOLD

    harvest.terminal, harvest.direction = True, 1
    t, y, ys = 0.0, _START, []
    for end in [*_CULLS, _TS[-1]]:
        while t < end:
            wanted = np.append(_TS[(t < _TS) & (end > _TS)], end)
            piece = solve_ivp(_logistic, (t, end), [y], t_eval=wanted, events=harvest, **options)
            found = np.ravel(piece.y)
            if piece.status == 1:
                t, y = piece.t_events[0][0], _AFTER_HARVEST
                ys.extend(found)
            else:
                t, y = end, _SURVIVING * found[-1]
                ys.extend(found[:-1])
    return np.array([*ys, found[-1]])


class _Contest(NamedTuple):
    ours: Callable[[], Solution]
    theirs: Callable[..., np.ndarray]
    exact: Callable[[], np.ndarray]


_CONTESTS = {
    "delay": _Contest(_our_delay, _method_of_steps, _exact_delay),
    "events": _Contest(_our_events, _restarted, _exact_events),
}


def _beside_scipy(name: str, methods: Sequence[str], rounds: int) -> str:
    contest = _CONTESTS[name]
    exact = contest.exact()

    def error_of(ys: np.ndarray) -> float:
        return float(np.abs(ys - exact).max() / np.abs(exact).max())

    def ours() -> np.ndarray:
        return np.asarray(contest.ours().ys)

    def theirs(method: str, rtol: float) -> Callable[[], np.ndarray]:
        return lambda: contest.theirs(method=method, rtol=rtol, atol=ATOL_SHARE * rtol)

    ys, first = timed(ours)
    rows, calls = [["fracjax", "default", error_text(error_of(ys)), duration(first)]], [ours]
    goal = max(error_of(ys), _LEAST_ERROR)
    for method in methods:
        _, entry = loosest(functools.partial(theirs, method), error_of, goal, 1e-9, (3, 1))
        rows.append([f"`solve_ivp`, {method}", entry.setting, error_text(entry.error), "–"])
        calls.append(entry.call)
    times = side_by_side(calls, rounds)
    for row, seconds in zip(rows, times, strict=True):
        row += [duration(seconds), figure(seconds / times[0])]
    return table(["Solver", "Tolerance", "Error", "First call", "Warm", "Against fracjax"], rows)


def _contest(run: Run, name: str) -> str:
    methods = ["DOP853"] if run.quick else ["DOP853", "RK45"]
    found = _cold(run, _beside_scipy, name, methods, run.rounds(7))
    return f"scipy has the loosest tolerance that matches fracjax's error.\n\n{found}"


def delay(run: Run) -> str:
    return (
        f"y′ = −{_FEEDBACK} y(t − 1) with history 1, up to t = {_TS[-1]:g}, against its exact "
        f"polynomials. `solve_ivp` goes by the method of steps. {_contest(run, 'delay')}"
    )


def events(run: Run) -> str:
    return (
        f"y′ = y (1 − y) up to t = {_TS[-1]:g}, against its closed form. y drops to "
        f"{_AFTER_HARVEST} whenever it reaches {_THRESHOLD}, and loses {1 - _SURVIVING:.0%} at "
        f"{_CULLS.size} given times. `solve_ivp` restarts at each event. {_contest(run, 'events')}"
    )


def _study(infection: str, rest: str, rates: str = "") -> fitting.Study:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(_SIR.format(infection=infection, rest=rest), encoding="utf-8")
        path.with_name("beta.csv").write_text(rates, encoding="utf-8")
        return fitting.load_study(path)


def _with_groups(count: int) -> tuple[float, float]:
    """Seconds for the first simulation, and for a warm one."""
    groups = np.arange(count)
    contacts = 1 / (1 + np.abs(groups[:, None] - groups))
    contacts /= contacts.sum(axis=1, keepdims=True)
    study = _study(
        "beta * S * contacts(I / N)",
        f"beta = 0.6\nN = {(10_000 + 1_000 * groups).tolist()}\n"
        f"[strata.age]\ngroups = {[f'g{k}' for k in groups]}\n"
        f"mixing.contacts = {contacts.tolist()}",
    )
    call = functools.partial(fitting.simulate, study, 100, step=1)
    return timed(call)[1], side_by_side([call], 1)[0]


def strata(run: Run) -> str:
    counts = [2] if run.quick else [1, 16]
    turns = [[_cold(run, _with_groups, count) for count in counts] for _ in range(run.rounds(3))]
    times = np.median(turns, axis=0)
    rows = [
        [count, 3 * count, duration(first - warm), duration(warm)]
        for count, (first, warm) in zip(counts, times, strict=True)
    ]
    ratio = (times[-1][0] - times[-1][1]) / (times[0][0] - times[0][1])
    return (
        "`simulate` on SIR at order 0.85 for 100 days, with a full mixing matrix. Tracing and "
        "compiling is the first call less a warm one. Times are medians over new processes, which "
        "take turns.\n\n"
        + table(["Groups", "States", "Tracing and compiling", "Warm"], rows)
        + f"\n\nThe last row takes {figure(ratio)} times as long to trace and compile as the "
        f"first. At most 2: {verdict(ratio <= 2)}."
    )


def _driven(between: str | None, days: int) -> fitting.Study:
    # A season with daily noise, so that every row is a jump or a corner.
    day, noise = np.arange(days + 1), np.random.default_rng(0).normal(size=days + 1)
    beta = 0.3 * (1 + 0.3 * np.cos(2 * np.pi * day / 365)) * np.exp(0.1 * noise)
    rates = "day,beta\n" + "".join(f"{k},{rate:.5f}\n" for k, rate in enumerate(beta))
    source = f'{{ file = "beta.csv", between = "{between}" }}' if between else "0.3"
    return _study("beta * S * I / N", f"N = 100_000\nbeta = {source}", rates)


def _steps(study: fitting.Study, days: int) -> int:
    """`simulate` keeps no statistics, so this repeats its solve."""
    run = scenarios.Run(study)
    region = run.regions[""]
    y0, operator, args, breaks, _ = run.solve_arguments(region)
    options = {"breaks": breaks if len(breaks) else None, **run.options, **region.rhs.extras()}
    ts = np.arange(days + 1.0)
    return int(solve(region.rhs, y0, ts, operator, args, **options).stats["steps"])


def _with_rates(kinds: Sequence[str | None], days: int, rounds: int) -> str:
    studies = [_driven(between, days) for between in kinds]
    calls = [functools.partial(fitting.simulate, study, days, step=1) for study in studies]
    firsts = [timed(call)[1] for call in calls]
    times = side_by_side(calls, rounds)
    rows = [
        [
            f"From a file, {between} between rows" if between else "One number",
            f"{_steps(study, days):,}",
            duration(first),
            duration(warm),
            figure(warm / times[0]),
        ]
        for between, study, first, warm in zip(kinds, studies, firsts, times, strict=True)
    ]
    return table(["β", "Steps", "First call", "Warm", "Against the first row"], rows)


def rates(run: Run) -> str:
    kinds, days = (["linear"], 10) if run.quick else ([None, "constant", "linear"], 365)
    return (
        f"`simulate` on SIR at order 0.85 for {days} days, at the default tolerance. The file has "
        f"a row a day: a season, with 10% of noise.\n\n"
        + _cold(run, _with_rates, kinds, days, run.rounds(5))
    )


SECTIONS = {section.__name__: section for section in (delay, events, strata, rates)}

if __name__ == "__main__":
    run_script("kinds", __doc__, SECTIONS)
