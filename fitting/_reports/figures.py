"""The pictures of a report, each drawn once for both the page and its file."""

import functools
import re
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from fitting._inference.result import FitResult
from fitting._reports import plots
from fitting._reports.plot_style import panels, styled
from fitting._reports.printing import Picture

if TYPE_CHECKING:
    from fitting._scenarios.backtest import Backtest
    from fitting._scenarios.forecast import Forecast

#: Of each kind. A study of a thousand regions would otherwise give a page that no one could open.
MAX_PICTURES = 40
# Small enough that the lettering can be read on a phone, and sharp on a dense screen.
_INCHES, DPI = (5.0, 3.1), 200


def fit_pictures(result: FitResult, formats: Collection[str]) -> dict[str, list[Picture]]:
    """Every plot of a fit, by kind."""
    kinds: dict[str, tuple[Any, Collection[str]]] = {
        "fit": (plots.plot_fit, result.streams),
        "residuals": (plots.plot_residuals, result.streams),
        "profile": (plots.plot_profile, result.profiles),
        "reproduction": (plots.plot_reproduction, result.reproduction),
        "rate": (plots.plot_rate, _distinct_rates(result)),
    }
    return {
        kind: drawn(kind, functools.partial(plot, result), names, formats)
        for kind, (plot, names) in kinds.items()
    }


def _distinct_rates(result: FitResult) -> list[str]:
    """The rates that change with time, less those that the study writes as multiples of another."""
    written = [name for name in result.rates if isinstance(result.study.parameters.get(name), str)]
    kept = [name for name in result.rates if name not in written]

    def shape(name: str) -> np.ndarray:
        values = result.rates[name].values
        return values / (np.abs(values).max() or 1.0)

    for name in written:
        if not any(np.allclose(shape(name), shape(other)) for other in kept):
            kept.append(name)
    return kept


def forecast_pictures(forecast: "Forecast", formats: Collection[str]) -> list[Picture]:
    streams = next(iter(forecast.scenarios.values()))
    return drawn("forecast", functools.partial(plots.plot_forecast, forecast), streams, formats)


def backtest_pictures(backtest: "Backtest", formats: Collection[str]) -> list[Picture]:
    return drawn(
        "backtest", functools.partial(plots.plot_backtest, backtest), backtest.scores, formats
    )


def drawn(
    kind: str, plot: Callable[..., Any], names: Collection[str], formats: Collection[str]
) -> list[Picture]:
    pictures: dict[str, Picture] = {}
    with styled():
        for name in list(names)[:MAX_PICTURES]:
            # A name may be any text; a file's must be safe, and distinct where case is ignored.
            stem = "-".join([kind, *re.findall(r"[a-z0-9_]+", name.lower()[:60])])
            while stem in pictures:
                stem += f"-{len(pictures) + 1}"
            figure, (ax,) = panels(1, size=_INCHES)
            plot(name, ax=ax)
            pictures[stem] = Picture.of(name, stem, figure, formats, DPI)
    return list(pictures.values())
