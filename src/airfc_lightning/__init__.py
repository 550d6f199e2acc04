"""Neural-network layers that are computed over the air.

``__all__``, listed in ``__init__.pyi``, is the public interface. Each name is imported on first
use, so that ``--help`` need not wait for PyTorch. None of them loads Lightning or Hydra.
"""

import lazy_loader

from airfc_lightning.compat.paths import serve_moved_modules

serve_moved_modules()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
