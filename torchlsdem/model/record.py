"""A draw as users see it: labelled scalars on the model's scale, from θ and back."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.model import covariance
from torchlsdem.model.blocks import Block
from torchlsdem.model.effects import CORRELATION
from torchlsdem.model.problem import Problem
from torchlsdem.model.sites import Evaluator

Label = tuple[str, str, str]


def _pairs(problem: Problem, block: Block) -> Iterator[tuple[Label, int, int]]:
    """The entries of the matrix that a block of partial correlations stands for."""
    name = block.name.split(".")[0]
    if name == CORRELATION:
        names, term = [effect.label for effect in problem.effects], ""
    else:
        names, owner = list(problem.factors), problem.blocks[name]
        term = "Intercept" if owner.design or owner.declaration.part == "dynamics" else ""
    for row, column in np.ndindex(len(names), len(names)) if block.coefficients else ():
        if row < column or (row > column and name != CORRELATION):
            yield (name, f"{names[row]},{names[column]}", term), row, column


class Record:
    """Lists the free coefficients, the covariances, the weights and, for a network, its drift at probes."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.space, self.problem = evaluator, evaluator.space, evaluator.problem
        problem, cells = self.problem, self.space.cells
        self._matrices = [
            block for block in problem.blocks.values() if "." in block.name and block.coefficients
        ]
        self._shown = self.space.tensor(np.flatnonzero(["." not in block.name for block, _ in cells]))
        # Undoes the centring of the designs, so that an intercept is the value where all terms are zero.
        uncentre = np.eye(len(cells))
        for (i, (block, slope)), (j, (owner, level)) in (
            (a, b) for a in enumerate(cells) for b in enumerate(cells)
        ):
            if block is owner and slope.entry == level.entry and slope.term and not level.term:
                uncentre[i, j] = -block.offset[slope.term]
        self._uncentre = self.space.tensor(uncentre)
        self._shift = self.space.tensor(
            [np.nan_to_num(block.constants[c.entry]) @ block.offset * (c.term == 0) for block, c in cells]
        ).double()
        self._centres = {
            name: self.space.tensor(problem.blocks[name].means - problem.blocks[name].offset)
            for name in problem.covariances
        }
        self._order = self.space.tensor(self._sorted(problem).index.to_numpy())
        if problem.weights:
            frame, states = problem.probes
            self._sites = evaluator.sites(["dynamics"], frame)
            self._states = evaluator.tensor(states[None, None])

    @staticmethod
    def labels_of(problem: Problem) -> pd.DataFrame:
        return Record._sorted(problem).reset_index(drop=True)

    @staticmethod
    def _sorted(problem: Problem) -> pd.DataFrame:
        """The labels with each parameter's rows together, indexed by the order in which they are computed."""
        blocks = problem.blocks.values()
        rows = [(*b.label(c), "parameter") for b in blocks if "." not in b.name for c in b.coefficients]
        rows += [(*label, "parameter") for b in blocks if "." in b.name for label, _, _ in _pairs(problem, b)]
        for weight in problem.weights:
            rows += [
                (weight.name, ",".join(map(str, at)), "", "weight") for at in np.ndindex(*weight.start.shape)
            ]
        for state in problem.probes[1] if problem.weights else ():
            place = "at " + " ".join(f"{value:.3f}" for value in state)
            rows += [
                ("drift", f"{name} {place}".strip(), "", "function")
                for name in problem.structure.vector_labels()
            ]
        labels = pd.DataFrame(rows, columns=["parameter", "index", "term", "role"])
        return labels.iloc[np.argsort(pd.factorize(labels["parameter"])[0], kind="stable")]

    def __call__(self, theta: Tensor) -> Tensor:
        """[chain, label]."""
        natural, count = self.space.natural(theta), len(self.space.cells)
        parts = [(natural[:, :count] @ self._uncentre - self._shift).index_select(1, self._shown)]
        tables = self.space.tables(natural) if self._matrices else {}
        for block in self._matrices:
            spread = self._spread(block, tables)
            root = spread[..., None] * covariance.correlation_root(
                tables[block.name][..., 0], spread.shape[1]
            )
            matrix = algebra.square(root)
            parts += [matrix[:, row, column, None] for _, row, column in _pairs(self.problem, block)]
        if self.problem.weights:
            values = self.evaluator(theta)
            parts += [
                natural[:, count:],
                values.equation(self._sites).drift(self._states).flatten(1).double(),
            ]
        return torch.cat(parts, 1).index_select(1, self._order)

    def theta(self, draws: Tensor) -> Tensor:
        """The inverse: θ from recorded draws, [draw, label]."""
        count, shown = len(self.space.cells), len(self._shown)
        computed = draws.to(self.space.device, torch.float64)[:, self._order.argsort()]
        natural = computed.new_zeros(len(draws), self.space.size)
        natural[:, self._shown] = computed[:, :shown]
        natural[:, :count] = (natural[:, :count] + self._shift) @ self._uncentre.inverse()
        rest, tables = iter(computed[:, shown:].T), self.space.tables(natural)
        for block in self._matrices:
            spread = self._spread(block, tables)
            matrix = torch.diag_embed(torch.ones_like(spread))
            for _, row, column in _pairs(self.problem, block):
                matrix[:, row, column] = matrix[:, column, row] = next(rest) / (
                    spread[:, row] * spread[:, column]
                )
            natural[:, self.space.index(self.space.positions(block.name.__eq__))] = covariance.to_partials(
                matrix
            )
        for position in range(count, self.space.size):
            natural[:, position] = next(rest)
        return self.space.unconstrained(natural)

    def _spread(self, partials: Block, tables: dict[str, Tensor]) -> Tensor:
        """The SDs that go with a block of correlations, at the mean of any covariates."""
        name = partials.name.split(".")[0]
        if name == CORRELATION:
            return torch.ones_like(self.space.effects_root(tables)[..., 0])
        variance = tables[name] @ self._centres[name]
        return (variance.exp() if self.problem.blocks[name].log else variance).sqrt()
