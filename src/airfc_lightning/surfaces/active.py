"""A surface whose elements amplify."""

from airfc_lightning.surfaces.elements import RelaxedSurface
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import checked_noise, checked_power


class ActiveSurface(Surface):
    """v = a exp(jθ) on what each element hears, its own noise included.

    Each stage then scales all its amplitudes to its budget, so only their ratios count. The setting
    is ``[..., M, 2]``: θ, then a. In a cascade the stages are amplify-and-forward relays.

    Args:
        power_db: the budget P_A of each stage; ``None`` is the link's P.
        noise_db: σ_v² at each element; ``None`` is the link's σ².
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
