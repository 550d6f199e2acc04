"""The name under which the first release pickled each tile of a converted layer."""

from airfc_lightning.physical.air_linear import AirLinear


class SolvedLink(AirLinear):
    """Only carries a tile's tensors from a pickle to ``models.migration``."""
