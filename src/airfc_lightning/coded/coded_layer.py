"""The conventional link: the transmitter computes a layer, and sends its output as bits."""

import math

import torch
from torch import Tensor, nn

from airfc_lightning.capabilities import Capability
from airfc_lightning.coded.capacity import CapacitySearch, best_beams, carried_bits
from airfc_lightning.coded.quantiser import quantise, share_bits
from airfc_lightning.conversion.refitting import LayerFit
from airfc_lightning.conversion.stand_in import StandIn
from airfc_lightning.conversion.tile_traffic import traffic
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.errors import require
from airfc_lightning.layers.wide import wide_on_cpu
from airfc_lightning.link.traffic import Traffic
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import History
from airfc_lightning.units import from_db

# A component with less of the largest variance than this is rounding, and gets no bits.
SMALLEST_SHARE = 1e-12


class CodedLayer(StandIn):
    """Quantises the principal components of the weighted output; the bits arrive without error.

    It takes the channel uses that emulation would, tile for tile. Each block of outputs has its
    own components, and all blocks share the bits. A complex output counts as two real ones.

    Args:
        gap_db: how far from the capacity the code works.

    Attributes:
        output_mean: ``[output blocks, values]``.
        analysis: centred outputs to components of unit variance, ``[blocks, values, components]``.
        synthesis: back again, ``[blocks, components, values]``.
        variances: of the weighted components, ``[blocks, components]``, in any common unit.
        beams: B ``[n_tx, n_tx, 2]``, for each subcarrier; what is sent has the covariance B Bᴴ.
        planned_bits: the capacity of the estimated channel at the last solve.
    """

    is_analog = False
    output_mean: Tensor
    analysis: Tensor
    synthesis: Tensor
    variances: Tensor
    beams: Tensor
    planned_bits: Tensor

    def __init__(self, name: str, layer: nn.Module, plan: LinkPlan, gap_db: float = 0.0) -> None:
        require(
            plan.objective != "weights",
            "A coded link quantises outputs, whose statistics solver.objective=weights ignores. "
            "Use solver.objective=task or activations.",
        )
        require(
            type(plan.solver) is JointSolver,
            f"{type(plan.solver).__name__} cannot maximise a capacity. Use solver=joint.",
        )
        super().__init__(name, layer, plan)
        self._require_noise()
        self.folds, self.gap_db = False, gap_db
        blocks = self.tiling.bands * self.tiling.outputs.count
        values = self.tiling.outputs.block * (1 if self.tiling.is_real else 2)
        for key in ("output_mean", "variances"):
            self.register_buffer(key, self.mean.new_zeros(blocks, values))
        for key in ("analysis", "synthesis"):
            self.register_buffer(key, self.mean.new_zeros(blocks, values, values))
        self._sums: list[Tensor] = []
        self._rows = 0

    @staticmethod
    def check_medium(medium: SimulatedMedium) -> None:
        """Refuse one whose capacity does not follow from H and σ²."""
        medium.require_capabilities(
            "Working out a coded link's capacity",
            Capability.FOLDABLE | Capability.PASSIVE,
            "Use ris=unit and medium=parallel with ideal chains, or mode=emulation.",
        )

    def connect(self, medium: SimulatedMedium) -> None:
        self.check_medium(medium)
        super().connect(medium)
        self.register_buffer(
            "beams", self.mean.new_zeros(*medium.ofdm_band.shape, medium.n_tx, medium.n_tx, 2)
        )
        self.register_buffer("planned_bits", self.mean.new_zeros(()))

    @torch.no_grad()
    def note_calibration(self, symbols: Tensor) -> None:
        # The inputs' statistics lack the terms between blocks, so the outputs' are measured.
        outputs = wide_on_cpu(self._outputs(symbols)).transpose(0, 1)
        sums = [outputs.sum(1), outputs.mT @ outputs]
        self._sums = [*map(torch.add, self._sums, sums)] if self._sums else sums
        self._rows += outputs.shape[1]

    @torch.no_grad()
    def finish_calibration(self) -> None:
        mean, second = (own / self._rows for own in self._sums)
        covariance = second - mean.unsqueeze(-1) * mean.unsqueeze(-2)
        # Directions that few samples missed must not look dead, while padding must.
        share = mean.shape[-1] / (mean.shape[-1] + self._rows)
        covariance = covariance.lerp(covariance.diagonal(dim1=1, dim2=2).diag_embed(), share)
        root, inverse = self._output_weights()
        variances, axes = torch.linalg.eigh(root @ covariance @ root)
        is_alive = variances > SMALLEST_SHARE * variances.max().clamp(min=0)
        deviations = torch.where(is_alive, variances, 1.0).sqrt().unsqueeze(-2)
        self.output_mean.copy_(mean)
        self.analysis.copy_(root @ axes / deviations * is_alive.unsqueeze(-2))
        self.synthesis.copy_((inverse @ axes * deviations * is_alive.unsqueeze(-2)).mT)
        self.variances.copy_(torch.where(is_alive, variances / variances.max(), 0.0))
        self._sums, self._rows = [], 0

    def refit(self, warm: bool = False) -> LayerFit:
        """Set the surface and the beams for the most bits. No F2 H F1 exists to have errors."""
        self._require_noise()
        solver, power = self.solver, float(self.power.max_power)
        search = CapacitySearch(
            tolerance=solver.tolerance,
            max_iterations=solver.max_iterations,
            restarts=solver.restarts,
        )
        with torch.inference_mode(False), torch.no_grad():
            search.tune(self.medium, power, self._counted_noise(), warm)
            known = wide_on_cpu(self.medium.matrix())
            beams = best_beams(known, power * self.slots.band.subcarriers, self._counted_noise())
            self.beams.copy_(torch.view_as_real(beams.resolve_conj()))
            self.planned_bits.fill_(carried_bits(known, beams, self._counted_noise()))
            self.power.running_power.fill_(power)
            self.mark_solved()
        return LayerFit(math.nan, math.nan, History())

    @torch.no_grad()
    def bits(self) -> int:
        """For one tile: as planned, or what the true channel now carries if that is less."""
        carried = carried_bits(*self.channel_and_beams(), self._counted_noise())
        return math.floor(self.uses * min(float(self.planned_bits), carried))

    def channel_and_beams(self) -> tuple[Tensor, Tensor]:
        """The true H, and B."""
        channel = wide_on_cpu(self.medium.true_matrix())
        return channel, wide_on_cpu(torch.view_as_complex(self.beams))

    def send(self, symbols: Tensor, noiseless: bool = False) -> Tensor:
        """The rows ``[..., n_out]`` that the receiver decodes."""
        heard = self._heard(self._outputs(symbols))
        values = torch.einsum("ubc,bcv->ubv", heard, self.synthesis) + self.output_mean
        if not self.tiling.is_real:
            values = torch.complex(*values.chunk(2, -1))
        rows = self.tiling.join_outputs(values.flatten(1))
        return rows.reshape(*symbols.shape[:-2], rows.shape[-1])

    def _heard(self, outputs: Tensor) -> Tensor:
        """The quantised components ``[rows, output blocks, components]``."""
        components = torch.einsum("ubv,bvc->ubc", outputs - self.output_mean, self.analysis)
        return quantise(components, share_bits(self.variances, self.bits() * self.tiling.count))

    def _outputs(self, symbols: Tensor) -> Tensor:
        """Wx as real ``[rows, output blocks, values]``, with any imaginary parts last."""
        bands, _, columns = grid = self.tiling.grid
        tiles = self.digital_tiles().unflatten(0, grid)
        symbols = symbols.reshape(-1, bands, columns, symbols.shape[-1]).to(tiles)
        outputs = torch.einsum("brcoi,ubci->ubro", tiles, symbols).flatten(1, 2)
        return outputs.real if self.tiling.is_real else torch.cat([outputs.real, outputs.imag], -1)

    def _output_weights(self) -> list[Tensor]:
        """Q^½ and Q^−½, as they act on real values."""
        sensitivity = wide_on_cpu(torch.view_as_complex(self.sensitivity))
        roots = Weighting.of(None, sensitivity if self.objective == "task" else None).outputs
        if roots is None:
            return [torch.eye(self.variances.shape[-1], dtype=torch.float64)] * 2
        if self.tiling.is_real:
            return [own.real for own in roots]
        halves = (torch.cat([own, 1j * own], -1) for own in roots)
        return [torch.cat([own.real, own.imag], -2) for own in halves]

    def _counted_noise(self) -> float:
        return float(self.noise.amplitude) ** 2 * from_db(self.gap_db)

    def _require_noise(self) -> None:
        require(
            float(self.noise.amplitude) > 0,
            "Without noise a coded link carries any number of bits. Set a finite link.noise_db, "
            "or use mode=digital.",
        )


@traffic.register
@torch.no_grad()
def _coded_traffic(layer: CodedLayer, symbols: Tensor, finds_peak: bool = False) -> Traffic:
    """Every symbol radiates the same energy, whatever its bits say."""
    tiling, (channel, beams), bits = layer.tiling, layer.channel_and_beams(), layer.bits()
    rows, slots, antennas = symbols.shape[:-2].numel(), layer.slots, sum(channel.shape[-2:])
    tiles, powers = rows * tiling.count, beams.abs().square().sum((-2, -1))
    in_time, uses, replaced = tiles * slots.uses, tiles * slots.count, rows * tiling.digital_macs
    components = int(share_bits(layer.variances, bits * tiling.count).count_nonzero())
    transforms = 2 * rows * components * layer.variances.shape[-1]
    steering = in_time * REAL_PER_COMPLEX * int(beams.any(-2).sum()) * antennas
    modulation = uses * slots.band.transform_macs * antennas
    return Traffic(
        uses=uses,
        radiated=in_time * float(powers.sum()),
        arrived=in_time * float((channel @ beams).abs().square().sum()),
        noise=uses * channel.shape[-2] * float(layer.noise.amplitude) ** 2,
        digital_macs=replaced + transforms + steering + modulation,
        replaced_macs=replaced,
        coded_uses=uses,
        bits=tiles * bits,
        peak=float(powers.max()) if uses else 0.0,
        by_subcarrier=tuple((in_time * powers).tolist()) if slots.band.is_wide else (),
    )
