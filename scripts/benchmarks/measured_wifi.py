"""Accuracy over measured Wi-Fi packets that training never saw.

    python scripts/benchmarks/measured_wifi.py FILE

FILE holds ``Hd`` as [packets, subcarriers, receive antennas, transmit antennas]. The first quarter
of its packets is for the test, and each of them carries the whole test set.
"""

import math
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import numpy as np

from airfc_lightning.reports.intervals import half_width
from airfc_lightning.runs import run

SEEDS = 0, 1, 2
SHARED = "data=mnist_sample", "network.mixer=true"
EPOCHS = "trainer.max_epochs=3"
LINK = "channel=file", "medium=direct", "channel.hd_axes=sfrt", "link.P_max_db=-10"


def compare(folder: Path, seed: int, tested: int, count: int) -> Iterator[tuple[str, dict]]:
    """Each contender's metrics for one seed, with ``tested`` packets of ``count`` subcarriers."""
    seen, unseen = (f"channel.path={folder / name}.npz" for name in ("seen", "unseen"))
    each_packet = "channel.coherence=null", f"test.draws={tested}", "test.redraw=[noise,fading]"
    band = *LINK, "channel.subcarrier=all"
    # By default a centralized link shares P among a whole batch.
    centralized = *band, seen, EPOCHS, "link.budget=per_sample"
    # An adaptive run keeps the first quarter of its file apart by itself.
    adaptive = "mode=adaptive", f"channel.path={folder}/all.npz", EPOCHS
    centre = *LINK, f"channel.subcarrier={count // 2}", f"link.uses={count}"
    trained = folder / f"trained{seed}"

    def train(name: str, *keys: str) -> dict:
        return run(*SHARED, f"seed={seed}", *keys, f"hydra.run.dir={trained / name}").metrics

    def test(name: str) -> dict:
        keys = f"checkpoint={trained / name}", unseen, *each_packet
        return run(*keys, f"hydra.run.dir={trained / name}_tested").metrics

    yield "digital", train("digital", "mode=digital", EPOCHS)
    teacher = f"teacher={trained}/digital/checkpoints/last.ckpt"
    # Only an objective that knows the layer's inputs holds the radiated power to P.
    solved = "mode=emulation", "solver=joint", "solver.objective=activations", teacher
    yield "emulation", train("emulation", *solved, *band, unseen, *each_packet)
    yield "centralized, on its training packet", train("one", *centralized)
    yield "centralized, trained on one packet", test("one")
    for name, keys in {
        "centralized_on_all": (*centralized, "channel.coherence=1"),
        "adaptive": (*adaptive, *band),
        "adaptive_on_the_centre": (*adaptive, *centre),
    }.items():
        train(name, *keys)
        yield name.replace("_", " "), test(name)


def main(path: str) -> None:
    packets = np.load(path)["Hd"]
    tested, found = math.ceil(len(packets) / 4), defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        # Twice over, so that the draws meet each test packet once, wherever a mode begins.
        unseen = np.concatenate([packets[:tested]] * 2)
        parts = {"all": packets, "unseen": unseen, "seen": packets[tested:]}
        for name, part in parts.items():
            np.savez(Path(folder, name), Hd=part)
        for seed in SEEDS:
            for name, metrics in compare(Path(folder), seed, tested, packets.shape[1]):
                found[name].append(metrics)
                accuracy, power = metrics["test/accuracy"], metrics.get("link/radiated_power", 0)
                print(f"seed {seed}, {name}: {accuracy:.1%} at a power of {power:.3f}", flush=True)
    print("| link | accuracy (%) | worst packet (%) | radiated power | channel uses |")
    for name, runs in found.items():
        accuracies = [100 * own["test/accuracy"] for own in runs]
        worst, power, uses = (
            fmean(own.get(key, math.nan) for own in runs)
            for key in ("test/accuracy_min", "link/radiated_power", "cost/channel_uses")
        )
        print(
            f"| {name} | {fmean(accuracies):.1f} ± {half_width(accuracies):.1f} "
            f"| {100 * worst:.1f} | {power:.3f} | {uses:.0f} |"
        )


if __name__ == "__main__":
    main(sys.argv[1])
