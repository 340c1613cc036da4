"""pyPESTO with AMICI and fides, at their defaults, on a problem in the PEtab format."""

import logging
import os
import tempfile

import numpy as np


def cpu_seconds() -> float:
    """Of this process and its children, since AMICI runs a C++ compiler."""
    return sum(os.times()[:4])


def multistart(path: str, seconds: float) -> tuple[float, list[tuple[float, float]]]:
    """The CPU time to compile, and each start's with its log-likelihood, until `seconds` pass."""
    import pypesto.optimize
    import pypesto.petab

    logging.disable(logging.WARNING)
    np.random.seed(0)  # noqa: NPY002 (pyPESTO draws its starts from this generator)
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        importer = pypesto.petab.PetabImporter.from_yaml(path, output_folder=f"{folder}/model")
        problem = importer.create_problem()
        compiled, starts = cpu_seconds(), []
        while (before := cpu_seconds()) < seconds or not starts:
            found = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
            starts.append((cpu_seconds() - before, -float(found.optimize_result.fval[0])))
    return compiled, starts
