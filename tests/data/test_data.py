import gzip
import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import idx_files, write_idx

from airfc_lightning.data import mnist
from airfc_lightning.data.idx import parse_idx
from airfc_lightning.data.image_folder import load_image_folder
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import InputError


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("folder", ["", "MNIST", "MNIST/raw"])
@pytest.mark.parametrize("mark", ["-idx", ".idx"])
def test_every_layout_gives_the_same_data_and_nothing_is_written(tmp_path, packed, folder, mark):
    write_idx(tmp_path / folder, packed, lambda name: name.replace("-idx", mark))
    before = sorted(tmp_path.rglob("*"))
    images = mnist.load_full("mnist", tmp_path)
    assert images.train.images.numpy().tobytes() == idx_files()["train-images-idx3-ubyte"][16:]
    assert images.test.labels.tolist() == list(idx_files()["t10k-labels-idx1-ubyte"][8:])
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("packed", [False, True])
def test_a_truncated_file_is_named(tmp_path, packed):
    write_idx(tmp_path, packed)
    (path,) = tmp_path.glob("t10k-images*")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="t10k-images"):
        mnist.load_full("mnist", tmp_path)


def test_the_other_sets_files_are_refused(tmp_path, monkeypatch):
    write_idx(tmp_path)
    checksums = tuple(hashlib.md5(content).hexdigest() for content in idx_files().values())
    monkeypatch.setitem(
        mnist.SOURCES, "fashion_mnist", replace(mnist.SOURCES["fashion_mnist"], checksums=checksums)
    )
    with pytest.raises(InputError, match=r"train-images.* is a FashionMNIST file"):
        mnist.load_full("mnist", tmp_path)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([0, 0, 0, 1, 2, 255]), max_size=20), st.sampled_from([1, 3]))
def test_fuzzed_idx_is_read_whole_or_refused(tail, axes):
    content = bytes([0, 0, 8, axes, *tail])
    try:
        assert parse_idx(Path("file"), content, axes).tobytes() == content[4 + 4 * axes :]
    except InputError as error:
        assert str(error).startswith("file ")


@pytest.fixture
def mirror():
    """A server on loopback whose ``fault`` spoils the last file."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.strip("/").removesuffix(".gz")
            fault = server.fault if name == mnist.FILES[-1] else None
            if fault == "silence":
                done.wait(5)
                return
            content = gzip.compress(idx_files()[name])
            self.send_response(fault if isinstance(fault, int) else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if fault == "half" else content)

        def log_message(self, *arguments):
            server.requests += 1

    server, done = ThreadingHTTPServer(("127.0.0.1", 0), Handler), threading.Event()
    server.fault, server.requests, server.url = None, 0, f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    done.set()
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("fault", [403, 503, "half", "silence"])
def test_a_failed_download_gives_the_manual_way_and_leaves_no_data(
    tmp_path, mirror, fault, monkeypatch
):
    monkeypatch.setattr(mnist, "DOWNLOAD_TIMEOUT_S", 1)
    mirror.fault = fault
    with pytest.raises(InputError, match="by hand"):
        mnist.load_full("mnist", tmp_path, mirror.url)
    assert not list(tmp_path.rglob("*ubyte*"))


def test_readers_of_one_empty_cache_download_once(tmp_path, mirror):
    mnist.load_full("mnist", tmp_path / "alone", mirror.url)
    one_download, sizes = mirror.requests, []

    def load():
        sizes.append(len(mnist.load_full("mnist", tmp_path / "shared", mirror.url).train))

    threads = [threading.Thread(target=load) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert sizes == [48] * 4 and mirror.requests == 2 * one_download


def test_validation_is_held_out_and_an_epoch_visits_the_rest_once():
    images = mnist.load_sample("mnist")
    assert (len(images.train), len(images.test)) == (10_000, 2_000)
    data = ImageData(images, 32, seed=3)
    pixel_sums = [
        torch.cat([(255 * batch).round().sum((1, 2, 3)) for batch, _ in loader])
        for loader in (data.train_dataloader(), data.val_dataloader())
    ]
    assert sorted(torch.cat(pixel_sums).tolist()) == sorted(
        images.train.images.sum((1, 2, 3)).tolist()
    )
    assert len(pixel_sums[1]) == 833


def test_training_never_ends_on_a_batch_of_one():
    loader = ImageData(mnist.load_sample("mnist"), batch_size=4583).train_dataloader()
    assert [len(labels) for _, labels in loader] == [4583] * len(loader) == [4583, 4583]


def test_image_folders_take_mixed_sizes_and_modes_and_name_a_corrupt_file(tmp_path, caplog):
    pictures = {
        "grey.png": Image.new("L", (9, 30), 128),
        "colour.JPG": Image.new("RGB", (40, 12), (128, 128, 128)),
        "deep.png": Image.fromarray(np.full((8, 8), 128 * 257, np.uint16)),
        "alpha.png": Image.new("RGBA", (8, 8), (0, 0, 0, 127)),
        "palette.bmp": Image.new("L", (5, 5), 128).convert("P"),
    }
    for name in ("cats", "dogs", ".ipynb_checkpoints"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "._resource.png").write_text("not an image")
        for file, picture in pictures.items():
            picture.save(tmp_path / name / file)
    images = load_image_folder(tmp_path, 6, 3)
    assert images.classes == ("cats", "dogs") and images.image_shape == (3, 6, 6)
    assert (len(images.train), len(images.test)) == (8, 2)
    assert (torch.cat([images.train.images, images.test.images]).int() - 128).abs().max() <= 1
    assert not caplog.text
    for name in ("phone.HEIC", "notes.txt"):
        (tmp_path / "cats" / name).write_text("not read")
    assert load_image_folder(tmp_path, 6, 3).digest == images.digest
    assert "2 of the 12 files" in caplog.text and ".heic, .txt" in caplog.text
    (tmp_path / "dogs" / "broken.png").write_bytes(b"\x89PNG")
    with pytest.raises(InputError, match=r"broken\.png"):
        load_image_folder(tmp_path, 6, 3)
