"""Peak memory of a sweep that is a single stack, for 32 jobs and for 320, each in its own process.

python scripts/benchmarks/stack_memory.py [DATA] [--jobs 32 320]
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

from fit_timing import as_one_stack, fit_seconds

SHORT = (
    "trainer.max_epochs=1",
    "trainer.limit_train_batches=10",
    "trainer.limit_val_batches=2",
    "trainer.limit_test_batches=1",
)


def peak_gib(jobs: int, data: str) -> float:
    fit_seconds(*as_one_stack(jobs), f"data={data}", f"seed=range({jobs})", *SHORT)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default="mnist")
    parser.add_argument("--jobs", type=int, nargs=2, default=(32, 320))
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        few, many = pool.map(peak_gib, options.jobs, [options.data] * 2)
    print(f"{options.jobs[0]} jobs: {few:.2f} GiB; {options.jobs[1]} jobs: {many:.2f} GiB,", end="")
    print(f" {many / few:.1f} times as much")


if __name__ == "__main__":
    main()
