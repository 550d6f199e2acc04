"""Draws 3GPP CDL channels with Sionna, and writes their paths and delays as a channel file.

    pip install sionna-no-rt
    python examples/sionna_cdl_channels.py cdl.npz
    airfc-train mode=adaptive channel=file channel.path=cdl.npz \\
        channel.h1_axes=s1m1tp1 channel.h2_axes=s1r1mp1 'channel.delay_key=[tau1,tau2]' \\
        channel.subcarriers=64 channel.spacing_hz=30e3 link.P_max_db=-20

One antenna sends to a surface, which reflects to one antenna. 3GPP's model knows no surfaces, so
ours stands in for the base station's array: the first hop is an uplink, and the second an
independent downlink. The model has no path loss, so the channel is normalised.
"""

import sys

import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, AntennaArray

MODEL, DELAY_SPREAD_S, CARRIER_HZ = "C", 100e-9, 3.5e9
REALISATIONS, ELEMENTS_A_SIDE = 48, 4


def array(side: int) -> AntennaArray:
    return AntennaArray(side, side, "single", "V", "omni", CARRIER_HZ)


def draw(direction: str) -> tuple[np.ndarray, np.ndarray]:
    """The gains ``[S, 1, to, 1, from, paths, 1]`` and the delays ``[S, 1, 1, paths]`` of a hop."""
    model = CDL(MODEL, DELAY_SPREAD_S, CARRIER_HZ, array(1), array(ELEMENTS_A_SIDE), direction)
    gains, delays = model(REALISATIONS, num_time_steps=1, sampling_frequency=1.0)
    return gains.numpy(force=True), delays.numpy(force=True)


def main(output: str) -> None:
    config.seed = 0
    (h1, tau1), (h2, tau2) = draw("uplink"), draw("downlink")
    np.savez(output, H1=h1, H2=h2, tau1=tau1, tau2=tau2)
    print(f"{output}: H1 {h1.shape}, H2 {h2.shape}, delays up to {tau1.max() * 1e9:.0f} ns")


if __name__ == "__main__":
    main(sys.argv[1])
