"""A run honours PyTorch's conventions in the user's network and data."""

import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from airfc_lightning import runs
from airfc_lightning.errors import InputError
from airfc_lightning.training import Classifier, Recipe

PARTS = """
import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader, TensorDataset


class HalfLabelled(LightningDataModule):
    def train_dataloader(self):
        inputs = torch.randn(128, 4, generator=torch.Generator().manual_seed(0))
        labels = (inputs[:, 0] > 0).long()
        labels[::2] = -100
        return DataLoader(TensorDataset(inputs, labels), 32)

    val_dataloader = test_dataloader = train_dataloader


def network():
    pruned = prune.l1_unstructured(nn.Linear(6, 6), "weight", 0.5)
    return nn.Sequential(nn.Linear(4, 6).requires_grad_(False), pruned, nn.Linear(6, 2))


def with_our_names(fine_tune=False, middle=3, mixer="a"):
    model = nn.Sequential(nn.Linear(4, middle), nn.Linear(middle, 2))
    model.given = fine_tune, middle, mixer
    return model
"""


def test_a_network_keeps_arguments_that_share_a_name_with_our_keys(request, warnings_logged):
    request.addfinalizer(lambda: sys.modules.pop("conventions", None))
    Path("conventions.py").write_text(PARTS)
    common = "data._target_=conventions.HalfLabelled", "mode=digital", "trainer.max_epochs=1"
    own = "network._target_=conventions.with_our_names"
    given = "+network.fine_tune=true", "+network.middle=5", "+network.mixer=b"
    assert runs.run(*common, own).network.given == (False, 3, "a")
    runs.run(*common, own, *given, "hydra.run.dir=run")
    assert runs.load("run").network.given == (True, 5, "b")
    assert not [said for said in warnings_logged if "network." in said]
    for key in given[:2]:
        with pytest.raises(InputError, match=key[1:].partition("=")[0]):
            runs.run(*common, "network._target_=conventions.network", key)


def test_centralized_keeps_frozen_and_pruned_layers_and_ignores_unlabelled_samples(request):
    request.addfinalizer(lambda: sys.modules.pop("conventions", None))
    Path("conventions.py").write_text(PARTS)
    common = (
        *("data._target_=conventions.HalfLabelled", "network._target_=conventions.network"),
        *("mode=centralized", "network.exclude='1'", "link.budget=per_sample", "ris.M=16"),
        *("link.N_tx=4", "link.N_rx=4", "optimizer.lr=0.03"),
    )
    run = runs.run(*common, "trainer.max_epochs=4", "hydra.run.dir=run")
    frozen, pruned, trained = run.network
    assert frozen.checksum() == frozen.solved_checksum and not frozen.power.log_share.any()
    assert trained.checksum() != trained.solved_checksum
    assert int((pruned.weight == 0).sum()) == 18
    assert run.metrics["test/samples"] == 64 and run.metrics["test/accuracy"] > 0.8


def test_labels_of_minus_100_count_as_in_cross_entropy():
    network, inputs = nn.Linear(3, 2), torch.randn(12, 3)
    labels = network(inputs).argmax(1)
    labels[[0, 1, 2, 3, 5, 6]] = -100  # The first batch has no label at all.
    trainer = Trainer(
        max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    classifier = Classifier(network, Recipe(learning_rate=0.0))
    loader = DataLoader(TensorDataset(inputs, labels), 4)
    trainer.fit(classifier, loader)
    with torch.no_grad():
        whole, *parts = (
            float(cross_entropy(network(inputs[own]), labels[own]))
            for own in (slice(None), slice(4, 8), slice(8, None))
        )
    assert float(trainer.callback_metrics["train/loss"]) == pytest.approx(sum(parts) / 2)
    (figures,) = trainer.test(classifier, loader, verbose=False)
    assert figures == pytest.approx({"test/loss": whole, "test/accuracy": 1.0})
    assert classifier.verdicts.tolist() == [labels[labels >= 0].tolist()] * 2
    with pytest.raises(InputError, match="Every test label is -100"):
        trainer.test(classifier, DataLoader(TensorDataset(inputs[:4], labels[:4])), verbose=False)
