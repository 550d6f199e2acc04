import pytest
import torch
from lightning.pytorch import Trainer

from airfc_lightning import JointSolver, RicianChannel, convert
from airfc_lightning.data.mnist import load_sample
from airfc_lightning.data.module import ImageData
from airfc_lightning.models.paper import Teacher
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.recipe import Recipe


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_the_callback_solves_once_for_each_realisation(stage):
    solver, images = JointSolver(max_iterations=3), torch.rand(64, 1, 28, 28)
    network = convert(
        Teacher((1, 28, 28), 10), RicianChannel(49, 49), images, layers="middle", solver=solver
    )
    emulation = Emulation(coherence=2)
    trainer = Trainer(
        callbacks=[emulation],
        limit_val_batches=5,
        limit_test_batches=5,
        logger=False,
        enable_progress_bar=False,
    )
    getattr(trainer, stage)(
        Classifier(network, 10, Recipe()), ImageData(load_sample("mnist"), 8), verbose=False
    )
    assert len(set(emulation.errors)) == 3
    assert all(history.costs[-1] < history.costs[0] for history in emulation.histories)
    assert emulation.metrics()["emulation/sum_error"] == pytest.approx(
        sum(map(sum, emulation.errors)) / 3
    )
