from torchlsdem.runs.monitors import Monitor


class At(Monitor):
    """Calls `action` once, after the batch that reaches this iteration of this resolution."""

    def __init__(self, resolution, iteration, action):
        self.place, self.action = (resolution, iteration), action

    def update(self, batch):
        if self.action and (batch.resolution, batch.iteration) >= self.place:
            action, self.action = self.action, None
            action()
