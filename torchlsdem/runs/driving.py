"""Driving a scheduler to its end, with monitors, checkpoints and signals."""

from collections.abc import Sequence
from contextlib import ExitStack

from torchlsdem.runs.checkpoint import Checkpoints
from torchlsdem.runs.interrupts import Interrupts, leave
from torchlsdem.runs.monitors import Monitor
from torchlsdem.runs.progress import ProgressBar
from torchlsdem.sampling.scheduler import Scheduler


def drive(
    scheduler: Scheduler,
    monitors: Sequence[Monitor] = (),
    checkpoints: Checkpoints | None = None,
    notice: str = "",
) -> None:
    """With `checkpoints`, a signal to any rank saves the run, and then ends the process as it would have."""
    shard, interrupts, has_gone_back = scheduler.shard, Interrupts(), False
    monitors = monitors if shard.leads else ()
    with ExitStack() as stack:
        if checkpoints:
            stack.enter_context(interrupts)
        for monitor in monitors:
            monitor.start(scheduler.outset())
            stack.callback(monitor.close)
            if notice:
                monitor.note(notice)
            if isinstance(monitor, ProgressBar):
                stack.enter_context(scheduler.sampler.engine.watched(monitor.compiling))
        if checkpoints:
            checkpoints.write(scheduler.state_dict())
        for batch in scheduler.batches(lambda: bool(interrupts.received)):
            goes_back = not has_gone_back and batch.resolution < len(scheduler.samples)
            has_gone_back |= goes_back
            for monitor in monitors:
                if goes_back:
                    monitor.note("Drawing more at the last two resolutions, to bound the step's bias.")
                monitor.update(batch)
            if checkpoints and (batch.last or checkpoints.due()):
                checkpoints.write(scheduler.state_dict())
        signal = max(shard.poll(interrupts.received or 0))
        if checkpoints and signal:
            checkpoints.write(scheduler.state_dict())
    if checkpoints and signal:
        leave(signal, checkpoints.folder)
