"""Peak memory of a single stack, for 32 jobs and for 320, each in a process of its own.

python scripts/benchmarks/stack_memory.py [DATA]
"""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from airfc_lightning.config.composing import compose, plain
from airfc_lightning.runs.fitting import fit_stack
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.config.schema import RunSettings, parse


def peak_gib(jobs: int, data: str) -> float:
    short = [
        "trainer.max_epochs=1",
        "trainer.limit_train_batches=10",
        "trainer.limit_val_batches=2",
    ]
    config = plain(compose("train", [f"data={data}", *short]))
    with tempfile.TemporaryDirectory() as folder:
        fit_stack(
            [
                (parse(RunSettings, config | {"seed": seed}), RunFolder(Path(folder, str(seed))))
                for seed in range(jobs)
            ]
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    name = sys.argv[1] if len(sys.argv) > 1 else "mnist"
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        few, many = pool.map(peak_gib, (32, 320), (name, name))
    print(f"32 jobs: {few:.2f} GiB; 320 jobs: {many:.2f} GiB, {many / few:.1f} times as much")
