"""A classifier follows its network, however that came to change."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn

from airfc_lightning import JointSolver, RicianChannel, convert, penalty, retune
from airfc_lightning.link.penalty import Penalty
from airfc_lightning.training import Classifier

INPUTS = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))


def over_the_air(model):
    return convert(model, RicianChannel(2, 2, 4), INPUTS, solver=JointSolver(max_iterations=1))


def used():
    classifier = Classifier(nn.Sequential(nn.Linear(4, 4)))
    classifier.logits_and_penalty(INPUTS, "train")
    return classifier


def converted():
    return over_the_air(used())


def retuned():
    classifier = converted()
    classifier.logits_and_penalty(INPUTS, "train")
    return retune(classifier.eval(), medium=RicianChannel(2, 2, 6))


def assigned():
    classifier = used()
    classifier.network = over_the_air(classifier.network).train()
    return classifier


def edited():
    classifier = used()
    classifier.network[0] = over_the_air(classifier.network[0])
    return classifier.train()


def pickled_with_stale_lists():
    classifier = converted()
    del classifier._found
    vars(classifier).update(penalty=Penalty(nn.Identity(), 100, 100), _noises=[])
    return pickle.loads(pickle.dumps(classifier))


def copied():
    return copy.deepcopy(converted())


@pytest.mark.parametrize(
    "make", [converted, retuned, assigned, edited, pickled_with_stale_lists, copied]
)
def test_it_acts_as_one_built_round_the_converted_network(make):
    classifier = make()
    network = classifier.network.train()
    network[0].medium.excess = lambda: torch.tensor(0.25)
    classifier.logits_and_penalty(INPUTS, "train")
    assert classifier.penalty() == penalty(network) >= 25
    network.eval()
    heard = [own.predict_step(INPUTS, 0) for own in (classifier, classifier, Classifier(network))]
    assert heard[0].equal(heard[1])
    assert heard[0].equal(heard[2])
    assert not heard[0].equal(classifier.predict_step(INPUTS, 1))


def test_a_step_does_not_walk_the_modules(monkeypatch):
    classifier = used()
    monkeypatch.setattr(nn.Module, "named_modules", None)
    assert classifier.logits_and_penalty(INPUTS, "train")[1] == 0


@pytest.mark.slow
def test_a_run_opens_with_only_the_training_package_imported(train):
    train("run", "mode=digital")
    code = (
        "from airfc_lightning.training import Classifier\n"
        "print(type(Classifier.load_from_checkpoint('run/checkpoints/last.ckpt').network))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Teacher" in done.stdout
