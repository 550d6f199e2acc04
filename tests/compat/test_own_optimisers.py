"""A user's own optimiser resumes from what release 0.1.0 saved, with no change to their module."""

import copy
import runpy
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, close

from airfc_lightning.errors import InputError
from airfc_lightning.training.classifier import Classifier

FOLDER = ROOT / "tests/fixtures/release_0_1/own_module"
own = SimpleNamespace(**runpy.run_path(f"{FOLDER}.py"))
BUILT = {}


def fresh(optimiser):
    """Another seed than the saved one's, so that whatever agrees came from the file."""
    if not BUILT:
        BUILT["module"] = own.OwnModule(None, seed=2)
    module = copy.deepcopy(BUILT["module"])
    module.optimiser = optimiser
    return module


def loaded(name):
    """A module with the saved weights, and the saved optimiser's state."""
    module, saved = fresh(own.OPTIMISERS[name]), torch.load(FOLDER / f"{name}.ckpt")
    module.load_state_dict(saved["state_dict"])
    return module, saved["optimizer_states"][0]


@pytest.mark.parametrize("name", own.OPTIMISERS)
def test_a_stock_trainer_takes_the_steps_that_the_release_took(name, warnings_logged):
    before, after = torch.load(FOLDER / "outputs.pt")[name]
    module = fresh(own.OPTIMISERS[name])
    warnings_logged.clear()
    module.fit(2, FOLDER / f"{name}.ckpt")
    close(module.outputs() - before, after - before, 1e-3)
    assert not [warning for warning in warnings_logged if "optimiser" in warning]


@pytest.mark.parametrize("name", ["one_group", "frozen_listed"])
def test_a_plain_loop_loads_the_released_state_and_then_its_own(name):
    module, saved = loaded(name)
    first, second = module.configure_optimizers(), module.configure_optimizers()
    first.load_state_dict(saved)
    second.load_state_dict(first.state_dict())
    assert first.state[module.network[5].precoders]["step"] == 4
    torch.testing.assert_close(second.state_dict()["state"], first.state_dict()["state"])


def test_a_classifier_with_its_own_optimiser_is_not_matched_by_the_recipe():
    class Own(Classifier):
        def configure_optimizers(self):
            return own.one_group(self)

    checkpoint = torch.load(FOLDER / "one_group.ckpt")
    saved = checkpoint["optimizer_states"]
    Own(fresh(None).network).on_load_checkpoint(checkpoint)
    assert checkpoint["optimizer_states"] is saved


@pytest.mark.parametrize("fault", ["fewer", "order", "groups", "some_tiles", "factored"])
def test_what_cannot_be_matched_is_refused(fault):
    module, saved = loaded("one_group")
    listed = list(module.parameters())
    groups = {
        "fewer": listed[1:],
        "order": listed[::-1],
        "groups": [{"params": listed[:1]}, {"params": listed[1:]}],
    }
    if fault == "some_tiles":
        del saved["state"][1]
    if fault == "factored":
        saved["state"][1]["exp_avg_sq"] = saved["state"][1]["exp_avg_sq"].mean(-1, keepdim=True)
    optimiser = torch.optim.Adam(groups.get(fault, listed))
    with pytest.raises(InputError, match=r"cannot be matched.*\n.*weights alone"):
        optimiser.load_state_dict(saved)
    assert not optimiser.state


def test_square_tiles_in_a_group_of_their_own_are_matched_with_a_warning(warnings_logged):
    module, _ = loaded("one_group")
    layer = module.network[3]
    moments = torch.randn(len(layer.precoders), 2, *layer.precoders.shape[1:])
    optimiser = torch.optim.SGD([layer.precoders, layer.combiners], momentum=0.9)
    state = {n: {"momentum_buffer": moment} for n, moment in enumerate(moments.flatten(0, 1))}
    group = optimiser.param_groups[0] | {"params": list(state)}
    optimiser.load_state_dict({"state": state, "param_groups": [group]})
    assert torch.equal(optimiser.state[layer.combiners]["momentum_buffer"], moments[:, 1])
    assert "order of parameters()" in warnings_logged[-1]


def test_other_optimisers_load_as_pytorch_has_it():
    module, saved = loaded("one_group")
    module.load_state_dict(module.state_dict())
    for model in (module, torch.nn.Linear(2, 2)):
        with pytest.raises(ValueError, match="size of optimizer's group"):
            torch.optim.Adam(model.parameters()).load_state_dict(saved)
