"""Time the bands of `reservoir` over all eleven intervals of Table 1 in Alderremy et al. (2021).

Run it in a fresh process without a compilation cache: the first call includes compilation.

python -m benchmarks.fuzzy [--quick]
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import fracjax
from fracjax import fuzzy
from fracjax.fuzzy import Interval
from fracjax.models import reservoir

OUT = Path(__file__).parent / "out"
TABLE_1 = {
    "decay": Interval(0.01, 0.1),
    "shed_a": Interval(0.001, 0.01),
    "shed_i": Interval(0.000398, 0.00698),
    "tau": Interval(0.09871, 0.1),
    "tau_a": Interval(0.854302, 1),
    "rho": Interval(0.005, 0.01),
    "omega": Interval(0.0047876, 0.00878),
    "eta_w": Interval(0.000001231, 0.000024),
    "psi": Interval(0.02, 1),
    "eta": Interval(0.05, 0.1),
    "mu": Interval(1 / (365 * 80), 1 / (365 * 75)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three output times, one call")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    ts = np.array([1.0, 10.0, 100.0]) if quick else np.arange(0.0, 101.0, 2.0)
    problem = (reservoir, reservoir.initial_state(), ts, fracjax.AtanganaBaleanu(0.8), TABLE_1)

    rows = [
        "| Call | Output times | Solves | Gradients | Ends off the corners | Seconds |",
        "|---|---|---|---|---|---|",
    ]
    for call in ["First, with compilation", "Second"][: 1 if quick else 2]:
        start = time.perf_counter()
        bands = fuzzy.bands(*problem)
        seconds = time.perf_counter() - start
        low, high = np.transpose([number.cut(0) for _, number in sorted(TABLE_1.items())])
        places = np.stack([bands.lower_at[0], bands.upper_at[0]])
        inside = ((places > low) & (places < high)).any(axis=-1)
        rows.append(
            f"| {call} | {len(ts)} | {bands.stats['solves']} | {bands.stats['gradients']} "
            f"| {inside.sum()} of {inside.size} | {seconds:.1f} |"
        )
    print(*rows, sep="\n")
    OUT.mkdir(exist_ok=True)
    (OUT / "fuzzy.md").write_text("\n".join(rows) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
