"""Predictions for many sets of values, solved as one batch."""

import numpy as np

from fitting._engine.batch import Progress
from fitting._plan import Plan
from fitting._predictor import Prediction, Schedule, predict_many


def predict_batch(
    plan: Plan, schedule: Schedule, rows: np.ndarray, progress: Progress
) -> Prediction:
    """`predict` for each row of values, as NumPy arrays with a leading axis."""
    progress("Forecasting", 0, len(rows))
    return predict_many(plan, schedule, rows)
