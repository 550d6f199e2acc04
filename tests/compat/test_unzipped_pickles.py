"""PyTorch's older file format fills the tensors only after the whole model is unpickled."""

import copy
import io

import pytest
import torch
from support import ROOT
from torch import nn

from airfc_lightning.compat.deferred import when_filled
from airfc_lightning.conversion.converted import ConvertedLayer

# That format holds each class's source, and PyTorch warns where today's differs.
pytestmark = pytest.mark.filterwarnings("ignore::torch.serialization.SourceChangeWarning")
FOLDER = ROOT / "tests/fixtures/release_0_1/models/tiled"
INPUTS = torch.load(FOLDER / "expected.pt", weights_only=True)["inputs"]


def saved_again(model, is_zip):
    file = io.BytesIO()
    torch.save(model, file, _use_new_zipfile_serialization=is_zip)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def unfolded(model):
    model[3].folds = False
    return model


def trained_after_inference(model):
    with torch.inference_mode():
        model[3].training  # noqa: B018
    model(INPUTS).sum().backward()
    return model[3].precoders.grad


FIRST_USES = {
    "forward": lambda model: model(INPUTS),
    "state_dict": lambda model: model.state_dict(),
    "parameters": lambda model: list(model.parameters()),
    "to": lambda model: model.to(torch.float64)(INPUTS.double()),
    "deepcopy": lambda model: copy.deepcopy(model)(INPUTS),
    "copy": lambda model: copy.copy(model[3]).precoders,
    "saving": lambda model: saved_again(model, True)(INPUTS),
    "saving_unzipped": lambda model: saved_again(model, False)(INPUTS),
    "assignment": lambda model: unfolded(model)(INPUTS),
    "inference_mode": trained_after_inference,
}


@pytest.mark.parametrize("use", FIRST_USES.values(), ids=FIRST_USES)
def test_any_first_use_gives_what_the_zip_file_gives(use):
    unzipped, zipped = (
        torch.load(FOLDER / name, weights_only=False) for name in ("unzipped.pt", "whole.pt")
    )
    torch.testing.assert_close(use(unzipped), use(zipped), rtol=0, atol=0)
    assert type(unzipped[3]) is ConvertedLayer


def test_a_model_of_the_second_release_opens_too():
    path = ROOT / "tests/fixtures/release_8370be7/unzipped.pt"
    model, inputs, outputs = torch.load(path, weights_only=False)
    with torch.no_grad():
        torch.testing.assert_close(model(inputs), outputs, rtol=1e-4, atol=1e-4)


class Impatient(nn.Sequential):
    def __setstate__(self, state):
        super().__setstate__(state)
        self.eval()


class Checked(nn.Linear):
    def __setstate__(self, state):
        super().__setstate__(state)
        when_filled(self, Checked.check)

    def check(self):
        self.seen = self.weight.item()
        if self.seen < 0:
            raise ValueError("negative")


def test_a_use_during_the_load_does_not_count_and_a_failure_is_raised_at_each_use():
    model = Impatient(Checked(1, 1), Checked(1, 1))
    nn.init.constant_(model[0].weight, 0.375)
    nn.init.constant_(model[1].weight, -1)
    good, bad = saved_again(model, False)
    assert (good.seen, good.training) == (0.375, False)
    for _ in range(2):
        with pytest.raises(ValueError, match="negative"):
            bad.state_dict()
