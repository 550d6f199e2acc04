"""Roughly how long a job takes. It only orders the work and weighs jobs in a progress bar."""

import math

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.runs.datasets import load_images

# Seconds on one core of the machine in docs/performance.md.
STACKED_STEP_S, TEST_STEP_S, ALTERNATING_SOLVE_S, JOINT_SOLVE_S = 0.0008, 0.003, 0.9, 0.1
# A step with M elements costs about as much as one with none and this many more.
FIXED_COST_ELEMENTS = 200


def estimated_seconds(run: RunSettings) -> float:
    """For the paper's network on one of our image sets, stacked if it is trained."""
    images, limit = load_images(run.data), run.trainer.limit_train_batches
    tests = math.ceil(len(images.test) / run.data.batch_size)
    if run.is_solved:
        per_solve = JOINT_SOLVE_S if "Joint" in run.solver.target else ALTERNATING_SOLVE_S
        return tests * TEST_STEP_S + math.ceil(tests / (run.channel.coherence or tests)) * per_solve
    steps = len(images.train) / run.data.batch_size
    steps = steps * limit if isinstance(limit, float) else min(steps, limit or steps)
    size = (FIXED_COST_ELEMENTS + (run.ris.M or 0)) / (FIXED_COST_ELEMENTS + 100)
    return tests * TEST_STEP_S + run.trainer.max_epochs * steps * STACKED_STEP_S * size
