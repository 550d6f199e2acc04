"""A channel's state, against plain NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, gaussian

from airfc_lightning import Channel, ParallelMedium, Realisation
from airfc_lightning.errors import InputError

LEADING = st.sampled_from([(), (1,), (2,), (3, 1), (3, 2)])


@given(st.lists(st.integers(1, 4), min_size=3, max_size=5), LEADING, LEADING, st.integers(1, 12))
def test_leading_axes_broadcast(sizes, of_hops, of_v, uses):
    hops = [gaussian(*of_hops, sizes[n + 1], sizes[n], seed=n) for n in range(len(sizes) - 1)]
    direct, v = gaussian(sizes[-1], sizes[0]), gaussian(*of_v, sum(sizes[1:-1]))
    expected = hops[0]
    for hop, stage in zip(hops[1:], np.split(v, np.cumsum(sizes[1:-2]), -1), strict=True):
        expected = hop @ (stage[..., None] * expected)
    expected = expected + direct
    state = Realisation(tuple(map(torch.from_numpy, hops)), torch.from_numpy(direct))
    v = torch.from_numpy(v).requires_grad_()
    close(matrix := state.matrix(v), expected)
    forth, back = gaussian(uses, sizes[0]), gaussian(uses, sizes[-1])
    close(state.carry(torch.from_numpy(forth), v), forth @ expected.swapaxes(-1, -2))
    close(state.carry(torch.from_numpy(back), v, reverse=True), back @ expected)
    slope = torch.from_numpy(gaussian(*expected.shape, seed=9))
    close(state.pull_back(slope, v.detach()), torch.autograd.grad(matrix, v, slope)[0])


@pytest.mark.parametrize(
    "shapes", [[(1, 6, 4), (1, 3, 6)], [(2, 6, 4), (3, 6)], [(4, 6), (6, 3)], [(5, 4), (3, 5)]]
)
def test_a_medium_refuses_a_draw_of_other_shapes(shapes):
    class Odd(Channel):
        def draw(self, route, index, generator):
            return Realisation(tuple(torch.ones(own, dtype=torch.complex64) for own in shapes))

    with pytest.raises(InputError, match=r"Odd\.draw gave .* from 4 antennas over 6 elements to 3"):
        ParallelMedium(Odd(4, 3, 6))
