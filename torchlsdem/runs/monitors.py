"""Watching a run."""

from torchlsdem.sampling.batches import Batch, Outset


class Monitor:
    """Override any of these methods, and pass an instance in `fit(..., monitors=[...])`."""

    def start(self, outset: Outset) -> None:
        """Called before the first iteration, and again if the run must leave a failed GPU for the CPU."""

    def update(self, batch: Batch) -> None:
        """Called after every batch of iterations: a few dozen, or fewer if they are slow."""

    def note(self, text: str) -> None:
        """Called with a sentence for the user, such as the reason for a wait that the plan did not show."""

    def close(self) -> None:
        """Called when sampling ends, also after an error or an interruption."""
