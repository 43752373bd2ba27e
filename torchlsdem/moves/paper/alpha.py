"""Tuning the α of a move's regularized bridge: each is tried in turn, and the best kept."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.moves.move import SETTLING, Acceptance, Move, Progress
from torchlsdem.paths.target import State

ALPHAS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


class AlphaTuning(NamedTuple):
    alpha: Tensor  # [1, 1, 1, 1, 1], to scale covariances with
    scores: Tensor  # the recent acceptance of each of ALPHAS


class BridgeMove(Move[AlphaTuning, Acceptance]):
    given_alpha: float | None  # the user's

    def start(self, state: State) -> AlphaTuning:
        return AlphaTuning(
            state.path.new_full((1,) * 5, self.given_alpha or 0.0), state.path.new_zeros(len(ALPHAS))
        )

    def adapt(self, tuning: AlphaTuning, report: Acceptance, progress: Progress) -> AlphaTuning:
        if self.given_alpha is not None:
            return tuning
        alphas, weight = tuning.scores.new_tensor(ALPHAS), 0.5 if progress.runs > len(ALPHAS) else 1
        seen = torch.lerp(tuning.scores, report.acceptance.to(alphas.dtype), weight)
        scores = torch.where(alphas == tuning.alpha.view(()), seen, tuning.scores)
        alpha = alphas[progress.runs % len(ALPHAS) if progress.share < SETTLING else scores.argmax()]
        return AlphaTuning(alpha.view_as(tuning.alpha).clone(), scores)
