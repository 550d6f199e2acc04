"""What keeps training within the power budget, and a passive surface passive."""

from torch import Tensor, nn

from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.physical.medium import Medium


def penalty(
    model: nn.Module, power_weight: float = 100.0, surface_weight: float = 100.0
) -> Tensor | float:
    """The term to add to a loss, so that training keeps to the power budget and a passive surface.

    It is λ_p max(0, P_tx/P − 1) + λ_RIS Σ max(0, |v| − 1), where P_tx is the trained power.

    Args:
        model: any module. The term is summed over every link in it.
        power_weight: λ_p.
        surface_weight: λ_RIS.

    Returns:
        A scalar, which is 0 while every limit is kept.

    Example:
        >>> layer = AirLinear(8, 4, RicianChannel(6, 6, elements=32))
        >>> loss = layer(torch.ones(2, 8)).abs().mean() + penalty(layer)
        >>> loss.backward()
    """
    return Penalty(model, power_weight, surface_weight)()


class Penalty:
    """:func:`penalty` for a training loop: it finds the links once."""

    def __init__(self, model: nn.Module, power_weight: float, surface_weight: float) -> None:
        self._terms = [
            (power_weight if isinstance(part, PowerNormalisation) else surface_weight, part)
            for part in model.modules()
            if isinstance(part, PowerNormalisation | Medium)
        ]

    def __call__(self) -> Tensor | float:
        return sum(weight * part.excess() for weight, part in self._terms)
