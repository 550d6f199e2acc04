"""LightningModules and callbacks. The names in ``__all__`` work under a stock ``Trainer``."""

from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_monitor import LinkMonitor
from airfc_lightning.training.recipe import Recipe

__all__ = ["ChannelSchedule", "Classifier", "Emulation", "LinkMonitor", "Recipe"]
