"""A digital layer's stand-in, which computes it over the air in one or more channel uses."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from airfc_lightning.choices import Budget, Objective
from airfc_lightning.layers.precision import FullPrecision, as_complex
from airfc_lightning.models.tiling import Split, cut_matrix
from airfc_lightning.models.views import Convertible, real_pairs, view_of
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.solved_link import SolvedLink
from airfc_lightning.seeding import derive_seed
from airfc_lightning.solvers.fit import fit
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import Solution
from airfc_lightning.solvers.solver import Solver


@dataclass(frozen=True)
class LinkPlan:
    """How to put one layer over the air; see ``convert`` for the meaning of each field."""

    medium: SimulatedMedium
    power_db: float
    noise_db: float | None
    solver: Solver
    objective: Objective
    tile: tuple[int, int] | None = None
    share_surface: bool = True
    budget: Budget | None = "per_sample"
    seed: int = 0


class ConvertedLayer(FullPrecision):
    """Sends x − μ through one link a tile, and adds the tiles, Wμ and the bias.

    It has no ``weight``: a parent that reads one directly fails, rather than staying digital.
    """

    digital_weight: Tensor
    mean: Tensor
    covariance: Tensor
    sensitivity: Tensor

    def __init__(self, layer: Convertible, plan: LinkPlan) -> None:
        super().__init__()
        self.view, self.solver, self.objective = view_of(layer), plan.solver, plan.objective
        self.bias = None if layer.bias is None else nn.Parameter(real_pairs(layer.bias))
        self.register_buffer("digital_weight", real_pairs(layer.weight))
        n_out, n_in = self.digital_matrix().shape
        max_out, max_in = plan.tile or (plan.medium.n_rx, plan.medium.n_tx)
        self.outputs, self.inputs = Split.at_most(n_out, max_out), Split.at_most(n_in, max_in)
        # Tiles that lie wholly between the groups of a convolution are never sent.
        structure = self.view.matrix(torch.ones_like(self.digital_weight))
        used = cut_matrix(structure, self.outputs, self.inputs).abs().sum((-2, -1)).nonzero()
        self.rows, self.columns = used.T.tolist()

        shared = plan.medium.copy()
        self.tiles = nn.ModuleList(
            SolvedLink(
                self.inputs.block,
                self.outputs.block,
                shared if plan.share_surface else plan.medium.copy(),
                power_db=plan.power_db,
                noise_db=plan.noise_db,
                budget=plan.budget,
                bias=False,
                seed=derive_seed(plan.seed, number),
            )
            for number in range(len(used))
        )
        self.register_buffer("mean", torch.zeros(self.inputs.count, self.inputs.block, 2))
        for name, split in (("covariance", self.inputs), ("sensitivity", self.outputs)):
            self.register_buffer(name, torch.zeros(split.count, split.block, split.block, 2))
        self.to(
            self.digital_weight.device,
            torch.promote_types(self.digital_weight.dtype, torch.float32),
        )
        self.train(layer.training)

    @property
    def links(self) -> list[SolvedLink]:
        """One link for each channel use that an input takes."""
        return [tile for tile in self.tiles if isinstance(tile, SolvedLink)]

    def digital_matrix(self) -> Tensor:
        """The complex matrix of the layer that this one replaces."""
        return self.view.matrix(self.digital_weight)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = self.view.from_rows(self.transmit(self.view.symbols(inputs)), self.bias)
        return outputs.to(inputs.dtype) if self.view.real_output else outputs

    def transmit(self, symbols: Tensor, noiseless: bool = False) -> Tensor:
        """W x over the air, from complex ``[..., n_in]`` to ``[..., n_out]``."""
        symbols = as_complex(symbols, self.mean)
        centre = torch.view_as_complex(self.mean) * (self.objective != "weights")
        blocks = (self.inputs.cut(symbols) - centre).unbind(-2)
        silence = symbols.new_zeros(()) if noiseless else None
        sums: list[Tensor | float] = [0.0] * self.outputs.count
        for link, row, column in zip(self.links, self.rows, self.columns, strict=True):
            sums[row] = sums[row] + link(blocks[column], silence)
        received = self.outputs.join(torch.stack([torch.as_tensor(total) for total in sums], -2))
        return received + self.digital_matrix() @ self.inputs.join(centre)

    @torch.no_grad()
    def refit(self) -> list[Solution]:
        """Solve the link for the medium's present realisation, once for each surface setting."""
        links = self.links
        weights = cut_matrix(self.digital_matrix(), self.outputs, self.inputs)[
            self.rows, self.columns
        ]
        mean, covariance, sensitivity = (
            torch.view_as_complex(pairs).to("cpu", torch.complex128)[blocks]
            for pairs, blocks in (
                (self.mean, self.columns),
                (self.covariance, self.columns),
                (self.sensitivity, self.rows),
            )
        )
        sent = covariance
        if self.objective == "weights":
            sent = covariance + mean.unsqueeze(-1) * mean.conj().unsqueeze(-2)
        solutions = []
        for medium in dict.fromkeys(link.medium for link in links):
            assert isinstance(medium, SimulatedMedium)
            group = [number for number, link in enumerate(links) if link.medium is medium]
            weighting = Weighting(
                None if self.objective == "weights" else covariance[group],
                sensitivity[group] if self.objective == "task" else None,
            )
            power, noise_power = (
                float(links[0].power.max_power),
                float(links[0].noise.amplitude) ** 2,
            )
            solution = fit(weights[group], medium, power, noise_power, self.solver, weighting)
            for number, precoder, combiner in zip(
                group, solution.precoder, solution.combiner, strict=True
            ):
                radiated = float(((precoder @ sent[number]) * precoder.conj()).sum().real)
                links[number].load_transceiver(precoder, combiner, radiated)
            solutions.append(solution)
        return solutions
