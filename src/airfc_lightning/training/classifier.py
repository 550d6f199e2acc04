"""The LightningModule for every mode: what differs between modes is in the network."""

from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Self

import torch
from torch import Tensor, nn

from airfc_lightning.errors import Diverged, require
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.penalty import Penalty
from airfc_lightning.training.learner import IGNORED_LABEL, Learner, step_name
from airfc_lightning.training.recipe import Recipe

# Only a run can build its network. Runs import this module, so it names the builder as data.
_BUILDER = "airfc_lightning.runs.loading:load_classifier"


class Classifier(Learner):
    """Trains, validates, tests and predicts with a network, digital or over the air.

    It adds the links' penalty to the loss, and logs ``train/loss``, ``val/loss``,
    ``val/accuracy``, ``test/loss`` and ``test/accuracy``. It predicts logits. A sample whose label
    is −100 counts in none of them, as in ``cross_entropy``.

    Args:
        network: from a batch's first item to logits ``[batch, classes]``.
        recipe: by default Adam at 0.003 under a cosine decay.
        seed: fixes the noise.

    Attributes:
        verdicts: the labels and the predicted classes of the last test, ``[2, samples]``.
        origin: entries for every checkpoint, from which a run's classifier is built again.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> batches = [(torch.randn(16, 8), torch.randint(3, (16,))) for _ in range(4)]
        >>> network = convert(nn.Linear(8, 3), RicianChannel(4, 4, elements=8), batches)
        >>> trainer = Trainer(max_epochs=1, barebones=True)
        >>> trainer.fit(training.Classifier(network), iter(batches))
        >>> trainer.global_step
        4
    """

    def __init__(self, network: nn.Module, recipe: Recipe | None = None, seed: int = 0) -> None:
        super().__init__(recipe or Recipe())
        self.network, self.seed = network, seed
        self.verdicts = torch.zeros(2, 0, dtype=torch.long)
        self.origin: dict[str, Any] = {}
        self._tested: list[Tensor] = []
        self._found: tuple[nn.Module, Penalty, list[Noise]] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy's layers may be swapped, as convert does. Older pickles hold lists of their own.
        if state.pop("_noises", None) is not None and isinstance(state.get("penalty"), Penalty):
            del state["penalty"]
        super().__setstate__(state | {"_found": None})

    def setup(self, stage: str) -> None:
        self._found = None
        super().setup(stage)

    def train(self, mode: bool = True) -> Self:
        self._found = None
        return super().train(mode)

    def _links(self) -> tuple[nn.Module, Penalty, list[Noise]]:
        """Found anew for each network, copy, Trainer call and change of mode, but not each step."""
        network, recipe = self.network, self.recipe
        if self._found is None or self._found[0] is not network:
            penalty = Penalty(network, recipe.power_penalty, recipe.surface_penalty)
            self._found = network, penalty, [m for m in network.modules() if isinstance(m, Noise)]
        return self._found

    def penalty(self) -> Tensor | float:
        """The links' penalty for the last batch."""
        return self._links()[1]()

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **arguments: Any
    ) -> Any:
        """The classifier of a run. For a network that you built yourself, add ``network=``."""
        if "network" in arguments:
            return super().load_from_checkpoint(checkpoint_path, map_location, **arguments)
        classifier = resolve_name(_BUILDER)(Path(checkpoint_path))
        is_device = isinstance(map_location, str | torch.device)
        return classifier.to(map_location) if is_device else classifier

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.origin)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def restart_noise(self, *step: int | str) -> None:
        """Name the noise after the step, so that it does not depend on what ran before."""
        for number, noise in enumerate(self._links()[2]):
            noise.restart(self.seed, number, *step)

    def logits_and_penalty(self, inputs: Tensor, *step: int | str) -> tuple[Tensor, Tensor | float]:
        self.restart_noise(*step)
        return self.network(inputs), self.penalty() if self.training else 0.0

    def report(self, figures: dict[str, Tensor]) -> None:
        self.log_dict(figures, prog_bar=True, add_dataloader_idx=False)

    def test_step(self, batch: Sequence[Tensor], index: int, dataloader_idx: int = 0) -> None:
        logits, _ = self.logits_and_penalty(batch[0], *step_name("test", index, dataloader_idx))
        self._score("test", dataloader_idx, logits, batch[1])
        verdicts = torch.stack([batch[1].long(), logits.argmax(-1)]).cpu()
        self._tested.append(verdicts[:, verdicts[0] != IGNORED_LABEL])

    def on_test_epoch_end(self) -> None:
        figures = self._take("test/")
        self.verdicts, self._tested = torch.cat(self._tested, 1), []
        if not all(value.isfinite() for value in figures.values()):
            require(
                self.verdicts.numel() > 0, f"Every test label is {IGNORED_LABEL}, which is ignored."
            )
            raise Diverged("The network gives NaN or infinity on the test set.")
        self.report(figures)

    def predict_step(
        self, batch: Tensor | Sequence[Tensor], index: int, dataloader_idx: int = 0
    ) -> Tensor:
        inputs = batch if isinstance(batch, Tensor) else batch[0]
        return self.logits_and_penalty(inputs, *step_name("test", index, dataloader_idx))[0]
