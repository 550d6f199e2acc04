"""``nn.MultiheadAttention`` with projections that are layers, and so can be converted."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional

from airfc_lightning.errors import require

PROJECTIONS = ("q_proj", "k_proj", "v_proj", "out_proj")


def projections(attention: nn.MultiheadAttention) -> dict[str, nn.Linear]:
    """The four projections as linear layers, which share the attention's memory."""
    packed, packed_bias, out = attention.in_proj_weight, attention.in_proj_bias, attention.out_proj
    apart = attention.q_proj_weight, attention.k_proj_weight, attention.v_proj_weight
    weights = apart if packed is None else packed.chunk(3)
    biases = (None,) * 3 if packed_bias is None else packed_bias.chunk(3)
    layers = {}
    for name, weight, bias in zip(
        PROJECTIONS, (*weights, out.weight), (*biases, out.bias), strict=True
    ):
        layers[name] = layer = nn.Linear(weight.shape[1], len(weight), bias is not None, "meta")
        layer.weight = nn.Parameter(weight.detach(), weight.requires_grad)
        if bias is not None:
            layer.bias = nn.Parameter(bias.detach(), bias.requires_grad)
    return layers


class SplitAttention(nn.Module):
    """Computes what the given attention does, by calling its four projections."""

    q_proj: nn.Linear
    k_proj: nn.Linear
    v_proj: nn.Linear
    out_proj: nn.Linear
    # PyTorch's transformer layers read these to decide against their fused kernel.
    in_proj_bias = None
    _qkv_same_embed_dim = False

    def __init__(self, attention: nn.MultiheadAttention) -> None:
        super().__init__()
        self.embed_dim, self.kdim, self.vdim = attention.embed_dim, attention.kdim, attention.vdim
        self.num_heads, self.head_dim = attention.num_heads, attention.head_dim
        self.dropout, self.batch_first = attention.dropout, attention.batch_first
        self.add_zero_attn = attention.add_zero_attn
        self.bias_k, self.bias_v = attention.bias_k, attention.bias_v
        for name, layer in projections(attention).items():
            # Thirds of one tensor could not be saved as safetensors.
            for key, own in list(layer.named_parameters()):
                setattr(layer, key, copy.deepcopy(own))
            self.add_module(name, layer)
        self.train(attention.training)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        require(
            attn_mask is not None or not is_causal,
            "is_causal only describes attn_mask. Give the mask too.",
        )
        is_batched = query.ndim == 3
        queries = self._batch_first(self.q_proj(query))
        keys = self._extended(self._batch_first(self.k_proj(key)), self.bias_k)
        values = self._extended(self._batch_first(self.v_proj(value)), self.bias_v)
        mask = self._mask(attn_mask, key_padding_mask, queries)
        queries, keys, values = (
            own.unflatten(-1, (self.num_heads, -1)).transpose(1, 2)
            for own in (queries, keys, values)
        )
        dropout, weights = self.dropout * self.training, None
        if need_weights:
            scores = queries @ keys.mT * self.head_dim**-0.5
            weights = (scores if mask is None else scores + mask).softmax(-1)
            weights = functional.dropout(weights, dropout)
            heads = weights @ values
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if is_batched else weights[0]
        else:
            heads = functional.scaled_dot_product_attention(queries, keys, values, mask, dropout)
        joined = heads.transpose(1, 2).flatten(2)
        return self.out_proj(self._batch_first(joined) if is_batched else joined[0]), weights

    def _batch_first(self, tokens: Tensor) -> Tensor:
        if tokens.ndim == 2:
            return tokens[None]
        return tokens if self.batch_first else tokens.transpose(0, 1)

    def _extended(self, tokens: Tensor, learnt: Tensor | None) -> Tensor:
        if learnt is not None:
            tokens = torch.cat([tokens, learnt.to(tokens.dtype).expand(len(tokens), 1, -1)], 1)
        return functional.pad(tokens, (0, 0, 0, 1)) if self.add_zero_attn else tokens

    def _mask(self, pairs: Tensor | None, padding: Tensor | None, queries: Tensor) -> Tensor | None:
        """What is added to the scores ``[batch, head, query, key]``."""
        masks = []
        if pairs is not None:
            masks.append(pairs.unflatten(0, (-1, self.num_heads)) if pairs.ndim == 3 else pairs)
        if padding is not None:
            masks.append(padding.reshape(len(queries), 1, 1, -1))
        if not masks:
            return None
        first, *others = (
            own if own.is_floating_point() else torch.where(own, -torch.inf, 0.0) for own in masks
        )
        added_keys = (self.bias_k is not None) + self.add_zero_attn
        return functional.pad(sum(others, first).to(queries.dtype), (0, added_keys))
