"""How often `compare` ranks a rival without memory first, and how often a model with memory.

SIR is fitted to 60 daily counts with negative binomial errors, from `_outbreaks.py`. One kind has
an intervention that the model leaves out, and no memory. The other is at order 0.85.
"""

import functools
from collections.abc import Callable

import numpy as np

import fitting
from benchmarks._outbreaks import Outbreak, outbreak, with_intervention
from benchmarks._script import Run, run_script, table, verdict
from benchmarks.coverage import study_of
from fitting._scenarios.rivals import USUAL

OUTBREAKS = 100
_LEAST_WINS = 0.9


def _shares(draw: Callable[[int], Outbreak], run: Run) -> tuple[float, str]:
    """How often a rival is first, and the table."""
    rows = []
    for number in range(1 if run.quick else OUTBREAKS):
        study = study_of("independent", draw(number))
        found = fitting.compare(study, operators=[] if run.quick else USUAL, progress=False)
        best = found.candidates[0]
        clear = not any(x.tied for x in found.candidates if x.memory != best.memory)
        whole = all(x.fit and x.fit.converged for x in found.candidates)
        rows.append(
            [not best.memory, clear and not best.memory, best.memory, clear and best.memory, whole]
        )
    shares = np.mean(rows, axis=0)
    header = ["A rival is first", "And clear of memory", "Memory is first", "And clear of rivals"]
    cells = [str(len(rows)), *(f"{share:.0%}" for share in shares)]
    return shares[0], table(["Outbreaks", *header, "All converged"], [cells])


def intervention(run: Run) -> str:
    wins, text = _shares(with_intervention, run)
    return f"{text}\n\nA rival wins in at least {_LEAST_WINS:.0%}: {verdict(wins >= _LEAST_WINS)}."


def memory(run: Run) -> str:
    return _shares(functools.partial(outbreak, "independent at 0.85"), run)[1]


if __name__ == "__main__":
    run_script("rivals", __doc__, {"intervention": intervention, "memory": memory})
