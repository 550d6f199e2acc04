"""A surface whose elements amplify."""

from airfc_lightning.surfaces.elements import RelaxedSurface
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import checked_noise, checked_power


class ActiveSurface(Surface):
    """Elements that amplify: each applies v = a exp(jθ) to what it hears, and to its own noise.

    A *stage* is all the elements that a signal meets at one reflection. Each stage scales its
    amplitudes to its power budget, so only their ratios count. The setting is ``[..., M, 2]``: θ in
    radians, then a. In a ``CascadeMedium`` the stages are amplify-and-forward relays.

    Args:
        power_db: the budget P_A of each stage, in dB; ``None`` is the link's P.
        noise_db: the noise power σ_v² at each element, in dB; ``None`` is the link's σ².
        tunable: whether training and solvers may change the setting. If not, it is taken from
            the channel's geometry.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, elements=8), ActiveSurface(power_db=20))
        >>> round(solve(torch.eye(2), medium).stage_power.item())  # 20 dB
        100
    """

    amplifies = True
    forward, setting_for = RelaxedSurface.forward, RelaxedSurface.setting_for

    def __init__(
        self, power_db: float | None = None, noise_db: float | None = None, tunable: bool = True
    ) -> None:
        super().__init__(tunable)
        self.power_db, self.noise_db = power_db, noise_db
        checked_power(power_db or 0.0)
        checked_noise(noise_db or 0.0)
