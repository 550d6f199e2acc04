"""Inputs and oracles that several test files use."""

import csv
import gzip
import json
import shutil
import struct
import sys
from pathlib import Path

import numpy as np
import torch

ROOT = Path(__file__).parents[1]
QUICK = (
    "data=mnist_sample",
    "trainer.max_epochs=1",
    "trainer.limit_train_batches=12",
    "trainer.limit_val_batches=2",
    "trainer.limit_test_batches=6",
)


def gaussian(*shape, seed=0):
    """CN(0, 1) entries in a NumPy array."""
    generator = np.random.default_rng([seed, *shape])
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / np.sqrt(2)


def signal(*shape, seed=0):
    return torch.from_numpy(gaussian(*shape, seed=seed)).to(torch.complex64)


def close(actual, expected, tolerance=1e-5):
    """Agreement relative to the size of the whole expected array."""
    actual, expected = (
        value.detach().resolve_conj().numpy() if torch.is_tensor(value) else np.asarray(value)
        for value in (actual, expected)
    )
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def checkpoint(folder):
    return torch.load(Path(folder, "checkpoints/last.ckpt"), weights_only=True)


def weights(folder):
    state = checkpoint(folder)["state_dict"]
    return {key: value for key, value in state.items() if value.is_floating_point()}


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def idx_files(count=48, seed=0):
    """The content of four small IDX files, by name."""
    generator, files = np.random.default_rng(seed), {}
    for part in ("train", "t10k"):
        pixels = generator.integers(256, size=count * 784, dtype=np.uint8).tobytes()
        labels = generator.integers(10, size=count, dtype=np.uint8).tobytes()
        files[f"{part}-images-idx3-ubyte"] = struct.pack(">4I", 2051, count, 28, 28) + pixels
        files[f"{part}-labels-idx1-ubyte"] = struct.pack(">2I", 2049, count) + labels
    return files


def write_idx(folder, packed=False, rename=str):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in idx_files().items():
        path = folder / (rename(name) + ".gz" * packed)
        path.write_bytes(gzip.compress(content) if packed else content)


class Trap:
    """Leaves a file behind if it is ever unpickled."""

    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def wandb_runs(folder):
    """What W&B's client wrote offline below ``folder``, in order of path."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # Its service may still be flushing the last run.
    runs = []
    for path in sorted(Path(folder).glob("**/offline-run-*/*.wandb")):
        run = {"history": [], "axes": {}}
        for record in map(Record.FromString, leveldb_records(path.read_bytes())):
            if record.HasField("run"):
                config = {
                    item.key: json.loads(item.value_json) for item in record.run.config.update
                }
                run |= {
                    "id": record.run.run_id,
                    "project": record.run.project,
                    "name": record.run.display_name,
                    "group": record.run.run_group,
                    "config": config,
                }
            elif record.HasField("metric"):
                run["axes"][record.metric.glob_name] = record.metric.step_metric
            elif record.HasField("exit"):
                run["exit_code"] = record.exit.exit_code
            elif record.HasField("history"):
                items = record.history.item
                run["history"].append(
                    {item.key or item.nested_key[0]: json.loads(item.value_json) for item in items}
                )
        runs.append(run | {"keys": {key for row in run["history"] for key in row}})
    return runs


def leveldb_records(content, block=32768, header=7):
    position, pending = header, b""
    while position + header <= len(content):
        if block - position % block < header:
            position += block - position % block
            continue
        _, size, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + header : position + header + size]
        position += header + size
        if kind in (1, 4):  # A whole record, or the last part of one.
            yield pending
            pending = b""


def copied_example(name):
    """For a fixture: copies an example here, yields its override, and forgets its module."""
    shutil.copy(ROOT / f"examples/{name}.py", ".")
    shutil.copytree(ROOT / "examples/conf", "conf")
    yield f"experiment={name}"
    sys.modules.pop(name, None)
