"""The random offsets at which tuning takes its gradients.

They lead it to broad optima, which hold up on new rows. The sharpest optimum of a small table is
mostly its noise.
"""

from collections.abc import Iterator

from engine.auto.tuning.blocks import Blocks
from engine.numerics.arrays import Floats

# An offset's standard deviation. More finds broader optima, and blurs real detail. Found by trial.
SHAKE = 0.6
# A series gets less. Its walk has no scale to miss, and would take what the other parts blur.
SERIES_SHAKE = 0.3
# Past this many rows the shake shrinks, as the parameters' standard errors do.
SHAKEN_ROWS = 200
# It also shrinks once the noise is under this share of the target's variance. A precise target has
# real detail, which the full shake would blur. Found by trial.
SHAKEN_NOISE = 0.15
# Past this many coordinates it shrinks too, or it would drown the gradient.
SHAKEN_COORDINATES = 20


def shakes(blocks: Blocks, start: Floats) -> Iterator[Floats]:
    """An offset for each step of a descent from `start`.

    They come in opposite pairs. A descent has too few steps for independent offsets to average out,
    so with those the seed would decide where it ends.
    """
    space = blocks.space
    size = _size(blocks, noise=space.noise_variance(space.layout.values(start)))
    while True:
        offset = space.layout.values(size * blocks.random.normal(size=len(start)))
        # The rows pin the noise down well, and shaking it would only inflate it.
        offset[space.noise.log_deviation] = 0.0
        yield offset.vector
        yield -offset.vector


def _size(blocks: Blocks, *, noise: float) -> float:
    for_rows: float = min(SHAKEN_ROWS / blocks.sample.rows, 1) ** 0.5
    for_coordinates = min(SHAKEN_COORDINATES / blocks.space.base.coordinates, 1)
    if blocks.sample.is_series:
        return SERIES_SHAKE * for_rows * for_coordinates
    for_noise: float = min(noise / SHAKEN_NOISE, 1) ** 0.5
    return SHAKE * for_rows * for_coordinates * for_noise
