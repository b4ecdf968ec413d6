"""Short gaps filled in, for feeds so lossy that few frames are complete."""

import numpy as np

from streamid.arrays import Complex

LONGEST_GAP = 5  # frames


def bridge(grid: Complex) -> Complex:
    """Interpolate the gaps of a (frame, channel) array in which the second half of the channels are voltages.

    What the voltages of a frame do together is known from those that did arrive, however fast it changes. So it is
    divided out first, and only each channel's own slow part is interpolated. Readings that arrived are not changed.
    """
    present, n = ~np.isnan(grid), grid.shape[1] // 2
    voltages, heard = np.where(present, grid, 0)[:, n:], present[:, n:]
    pattern = voltages[heard.sum(axis=1).argmax()]
    for _ in range(2):
        common = voltages @ pattern.conj() / np.maximum(heard @ np.abs(pattern) ** 2, 1e-300)
        pattern = common.conj() @ voltages / np.maximum(np.abs(common) ** 2 @ heard, 1e-300)

    rows = np.where(present & (common != 0)[:, None], np.arange(len(grid))[:, None], -1)
    before = np.maximum.accumulate(rows, axis=0)
    after = np.minimum.accumulate(np.where(rows < 0, len(grid), rows)[::-1], axis=0)[::-1]
    gap = ~present & (before >= 0) & (after < len(grid)) & (after - before <= LONGEST_GAP + 1) & (common != 0)[:, None]
    row, channel = np.nonzero(gap)
    first, last = before[gap], after[gap]
    share = (row - first) / (last - first)
    filled = grid.copy()
    filled[gap] = common[row] * (
        (1 - share) * grid[first, channel] / common[first] + share * grid[last, channel] / common[last]
    )
    return filled
