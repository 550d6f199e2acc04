"""Configs as plain types, with their interpolations and missing values left as they are."""

from typing import Any

from omegaconf import DictConfig, OmegaConf


def unresolved(config: DictConfig) -> dict[str, Any]:
    """The config without Hydra's own part."""
    content: Any = OmegaConf.to_container(config)
    return {key: value for key, value in content.items() if key != "hydra"}


def from_yaml(text: str) -> dict[str, Any]:
    """A config file as Hydra reads it. PyYAML alone would take 3.5e9 for text."""
    config = OmegaConf.create(text)
    assert isinstance(config, DictConfig)
    return unresolved(config)
