"""The Euler grid, cut into cells.

All subjects lie end to end on one axis of *knots*. There is a knot at each time that has a row, and more
inside long gaps. The steps from a knot to the next make up its *cell*. A subject's last knot has an empty
cell. No cell is longer than a few steps, so padding them to one length wastes little, however uneven the
gaps and the subjects are. A finer resolution halves every step and keeps the knots.
"""

import os
from dataclasses import dataclass, replace

import numpy as np

from torchlsdem.data import Panel
from torchlsdem.errors import InputError

MAX_STEPS = 200_000_000  # in one process
LONGEST_CELL = 8  # steps at resolution 1: over more, a bridge that ignores the drift is often a poor guess
KNOT_COST = 6  # a knot's work, in steps
ROUNDING = 1e-6  # so that 30 minutes in steps of 5 are 6 steps, whatever the unit of time
TENSORS = 60  # of a path's size that are alive at once in an eager sweep


@dataclass(frozen=True)
class Grid:
    """Arrays are [knot]. Spare knots at the end, which belong to no path, round up their number."""

    resolution: int
    subject: np.ndarray
    time: np.ndarray
    row: np.ndarray  # the panel's row whose columns hold in the cell
    count: np.ndarray  # steps in the cell
    step: np.ndarray  # their length; harmless in an empty cell
    first: np.ndarray  # whether it starts a subject
    spare: np.ndarray
    readings: np.ndarray  # [repeat, knot]: the panel's rows at the knot's time, or -1

    @classmethod
    def build(
        cls,
        panel: Panel,
        step: float,
        resolution: int = 1,
        cell: int | None = None,
        subjects: range | None = None,
    ) -> "Grid":
        """`cell` is the most steps in a cell at resolution 1. `subjects` keeps a shard of the panel."""
        starts = np.flatnonzero(np.r_[True, (np.diff(panel.subject) != 0) | (np.diff(panel.time) != 0)])
        repeats = np.diff(starts, append=len(panel.time))
        subject, time = panel.subject[starts], panel.time[starts]
        gap = np.where(np.diff(subject, append=-1) == 0, np.diff(time, append=0), 0.0)
        steps = np.where(gap > 0, np.maximum(np.ceil(gap / step - ROUNDING), 1), 0)
        is_own = np.ones(len(starts), bool) if subjects is None else np.isin(subject, subjects)
        _check_size(panel, starts, is_own * steps * 2.0 ** (resolution - 1))
        steps = steps.astype(np.int64)
        cell = cell or min(range(1, LONGEST_CELL + 1), key=lambda n: (n + KNOT_COST) * (-(-steps // n)).sum())

        cells = np.maximum(-(-steps // cell), 1) * is_own
        owner = np.repeat(np.arange(len(starts)), cells)
        rank = np.arange(len(owner)) - np.repeat(cells.cumsum() - cells, cells)
        done, upto = (k * steps[owner] // cells[owner] for k in (rank, rank + 1))
        length = np.where(steps > 0, gap / np.maximum(steps, 1), step)[owner]
        repeat = np.arange(repeats[owner].max())[:, None]
        grid = cls(
            resolution=1,
            subject=subject[owner],
            time=time[owner] + done * length,
            row=(starts + repeats - 1)[owner],
            count=upto - done,
            step=length,
            first=np.diff(subject[owner], prepend=-1) != 0,
            spare=np.zeros(len(owner), bool),
            readings=np.where((rank == 0) & (repeat < repeats[owner]), starts[owner] + repeat, -1),
        )
        return grid.refined(resolution - 1)

    def refined(self, times: int = 1) -> "Grid":
        return replace(
            self, resolution=self.resolution + times, count=self.count * 2**times, step=self.step / 2**times
        )

    def padded(self, multiple: int) -> "Grid":
        def extend(array: np.ndarray, value: int | None = None) -> np.ndarray:
            widths = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % multiple)]
            return (
                np.pad(array, widths, "edge")
                if value is None
                else np.pad(array, widths, constant_values=value)
            )

        held = (extend(array) for array in (self.subject, self.time, self.row))
        cells = extend(self.count, 0), extend(self.step), extend(self.first, 0)
        return Grid(self.resolution, *held, *cells, extend(self.spare, 1), extend(self.readings, -1))  # type: ignore[call-arg]

    @property
    def steps(self) -> int:
        return int(self.count.sum())

    @property
    def knots(self) -> int:
        return len(self.count)

    @property
    def positions(self) -> int:
        """The steps to which every cell is padded."""
        return max(int(self.count.max()), 2 ** (self.resolution - 1))

    def times(self) -> np.ndarray:
        """[position, knot]: when each step starts. Padding repeats the cell's last step."""
        return self.time + self.step * np.minimum(
            np.arange(self.positions)[:, None], np.maximum(self.count - 1, 0)
        )

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The position and the knot of every real node, by subject and then by time."""
        size = np.maximum(self.count, 1) * ~self.spare
        knot = np.repeat(np.arange(self.knots), size)
        return np.arange(len(knot)) - np.repeat(size.cumsum() - size, size), knot


def _check_size(panel: Panel, rows: np.ndarray, steps: np.ndarray) -> None:
    if steps.sum() > MAX_STEPS:
        worst = int(steps.argmax())
        raise InputError(
            f"The grid would have {steps.sum():,.0f} Euler steps, and the limit is {MAX_STEPS:,}. The "
            f"longest gap takes {steps[worst]:,.0f}, from {panel.describe_row(rows[worst + 1] - 1)} to "
            f"{panel.describe_row(rows[worst + 1])}. Use a longer `step` or fewer `resolutions`."
        )


def memory_estimate(grid: Grid, chains: int, states: int) -> int:
    """Roughly the bytes that sampling needs in float32, beyond those of the program itself."""
    size = grid.knots * (grid.positions + KNOT_COST + len(grid.readings))
    return 4 * TENSORS * chains * size * states * (states + 1) // 2


def physical_memory() -> int | None:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else None
