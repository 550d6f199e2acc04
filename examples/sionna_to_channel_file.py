"""Traces a street with Sionna RT, and writes a channel file.

    pip install sionna-rt
    python examples/sionna_to_channel_file.py street.npz

The surface is traced as an array: it receives on the first hop and transmits on the second. This
script needs only Sionna and NumPy, so it can run in an environment of its own.
"""

import sys

import numpy as np
from sionna import rt

CARRIER_HZ = 3.5e9
TRANSMITTER, SURFACE = (-33.0, 0.0, 10.0), (0.0, 8.0, 8.0)
RECEIVERS = [(20.0, -4.0, 1.5), (28.0, 2.0, 1.5)]
ANTENNAS_A_SIDE, ELEMENTS_A_SIDE = 7, 10
# Arrays face along x; the surface is turned to face across the street.
SURFACE_ORIENTATION, ENDS_ORIENTATION = (-np.pi / 2, 0.0, 0.0), (0.0, 0.0, 0.0)

Node = tuple[tuple[float, float, float], tuple[float, float, float], int]


def trace(source: Node, target: Node) -> np.ndarray:
    """The narrowband matrix ``[target elements, source elements]``, in physical amplitudes."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER_HZ
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=side, num_cols=side, pattern="iso", polarization="V")
        for _, _, side in (source, target)
    )
    scene.add(rt.Transmitter("source", position=list(source[0]), orientation=list(source[1])))
    scene.add(rt.Receiver("target", position=list(target[0]), orientation=list(target[1])))
    paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)
    gains, _ = paths.cir(normalize_delays=False, out_type="numpy")
    # The axes are receiver, its antenna, transmitter, its antenna, path and time.
    return gains[0, :, 0, :, :, 0].sum(-1)


def main(output: str) -> None:
    surface = (SURFACE, SURFACE_ORIENTATION, ELEMENTS_A_SIDE)
    h1 = trace((TRANSMITTER, ENDS_ORIENTATION, ANTENNAS_A_SIDE), surface)
    h2 = np.stack(
        [trace(surface, (place, ENDS_ORIENTATION, ANTENNAS_A_SIDE)) for place in RECEIVERS]
    )
    np.savez(output, H1=h1, H2=h2)
    print(f"{output}: H1 {h1.shape}, H2 {h2.shape}, mean amplitude {abs(h2).mean():.1e}")


if __name__ == "__main__":
    main(sys.argv[1])
