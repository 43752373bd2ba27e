"""Kernels as batched tensor operations, through `torch.compile`."""

from functools import partial
from typing import Any

import torch

from torchlsdem.engine.backends.backend import Backend, FallBack, Results, Runner
from torchlsdem.engine.backends.batched import run_batched
from torchlsdem.engine.recurrence import Recurrence


class Inductor(Backend):
    name = "torch.compile"

    def runner(self, recurrence: Recurrence, fall_back: FallBack) -> Runner:
        compiled = torch.compile(partial(run_batched, recurrence))

        def run(start: Any, arguments: tuple[Any, ...], _: bool) -> Results:
            try:
                return compiled(start, *arguments)
            except Exception as error:  # Its compiler raises many kinds.
                return fall_back(error, start, arguments)

        return run
