"""Finds the weight matrices that a model still multiplies by digitally."""

from collections.abc import Iterator

from torch import nn

from airfc_lightning.link.link import Link

# Their weights are looked up or applied entry by entry, whatever their shape.
_NO_PRODUCT = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)


def outside_links(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """``named_modules()`` without the links and their parts."""
    inside = {part for link in model.modules() if isinstance(link, Link) for part in link.modules()}
    return ((name, module) for name, module in model.named_modules() if module not in inside)


def weight_matrices(module: nn.Module) -> list[nn.Parameter]:
    """A module's own parameters that are matrices or kernels."""
    if isinstance(module, _NO_PRODUCT):
        return []
    return [
        parameter
        for name, parameter in module.named_parameters(recurse=False)
        if parameter.ndim > 1
        and "bias" not in name
        and "embed" not in name
        # A class token or a scale for each channel is a vector with spare axes.
        and (name == "weight" or sum(size > 1 for size in parameter.shape) > 1)
    ]


def digital_weights(model: nn.Module) -> dict[str, nn.Module]:
    """The modules outside any link that hold a weight matrix; norms and embeddings hold none."""
    return {name: module for name, module in outside_links(model) if weight_matrices(module)}
