"""A draw as users see it: labelled scalars on the model's scale, from θ and back."""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.labels import matrix_entries, sorted_labels
from torchlsdem.model.parameters import covariance
from torchlsdem.model.parameters.coefficients import BoundParameter
from torchlsdem.model.parameters.random_effects import CORRELATION


class DrawLayout:
    """Lists the free coefficients, the covariances, the weights and a network's functions at probes."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.space, self.problem = evaluator, evaluator.space, evaluator.problem
        problem, cells = self.problem, self.space.cells
        self._matrices = [
            parameter
            for parameter in problem.parameters.values()
            if "." in parameter.name and parameter.coefficients
        ]
        self._shown = self.space.tensor(np.flatnonzero(["." not in parameter.name for parameter, _ in cells]))
        # Undoes the centring of the designs, so that an intercept is the value where all terms are zero.
        uncentre = np.eye(len(cells))
        intercepts = {
            (parameter.name, cell.entry): j for j, (parameter, cell) in enumerate(cells) if not cell.term
        }
        for i, (parameter, slope) in enumerate(cells):
            if slope.term and (parameter.name, slope.entry) in intercepts:
                uncentre[i, intercepts[parameter.name, slope.entry]] = -parameter.offset[slope.term]
        self._uncentre = self.space.tensor(uncentre)
        self._shift = self.space.tensor(
            [
                np.nan_to_num(parameter.constants[c.entry]) @ parameter.offset * (c.term == 0)
                for parameter, c in cells
            ]
        ).double()
        self._centres = {
            name: self.space.tensor(problem.parameters[name].means - problem.parameters[name].offset)
            for name in problem.covariances
        }
        self._order = self.space.tensor(sorted_labels(problem).index.to_numpy())
        if problem.weights:
            frame, states = problem.probes
            self._design_points = evaluator.design_points(["dynamics"], frame)
            self._states = evaluator.tensor(states[None, None])

    def __call__(self, theta: Tensor) -> Tensor:
        """[chain, label]."""
        natural, count = self.space.natural(theta), len(self.space.cells)
        parts = [(natural[:, :count] @ self._uncentre - self._shift).index_select(1, self._shown)]
        tables = self.space.tables(natural) if self._matrices else {}
        for parameter in self._matrices:
            spread = self._spread(parameter, tables)
            root = spread[..., None] * covariance.correlation_root(
                tables[parameter.name][..., 0], spread.shape[1]
            )
            matrix = algebra.square(root)
            parts += [
                matrix[:, row, column, None] for _, row, column in matrix_entries(self.problem, parameter)
            ]
        if self.problem.weights:
            equation = self.evaluator(theta).equation(self._design_points)
            found = [equation.drift(self._states)]
            if "diffusion" in self.problem.functions:  # as each state's SD, which has no sign
                found.append(algebra.diagonal(equation.covariance(self._states)).sqrt().expand_as(found[0]))
            parts += [natural[:, count:], *(each.flatten(1).double() for each in found)]
        return torch.cat(parts, 1).index_select(1, self._order)

    def theta(self, draws: Tensor) -> Tensor:
        """The inverse: θ from recorded draws, [draw, label]."""
        count, shown = len(self.space.cells), len(self._shown)
        computed = draws.to(self.space.device, torch.float64)[:, self._order.argsort()]
        natural = computed.new_zeros(len(draws), self.space.size)
        natural[:, self._shown] = computed[:, :shown]
        natural[:, :count] = (natural[:, :count] + self._shift) @ self._uncentre.inverse()
        rest, tables = iter(computed[:, shown:].T), self.space.tables(natural)
        for parameter in self._matrices:
            spread = self._spread(parameter, tables)
            matrix = torch.diag_embed(torch.ones_like(spread))
            for _, row, column in matrix_entries(self.problem, parameter):
                matrix[:, row, column] = matrix[:, column, row] = next(rest) / (
                    spread[:, row] * spread[:, column]
                )
            natural[:, self.space.index(self.space.positions(parameter.name.__eq__))] = (
                covariance.to_partials(matrix)
            )
        for position in range(count, self.space.size):
            natural[:, position] = next(rest)
        return self.space.unconstrained(natural)

    def _spread(self, partials: BoundParameter, tables: dict[str, Tensor]) -> Tensor:
        """The SDs that go with a parameter of correlations, at the mean of any covariates."""
        name = partials.name.split(".")[0]
        if name == CORRELATION:
            return tables[partials.name].new_ones(len(tables[partials.name]), len(self.problem.correlated))
        variance = tables[name] @ self._centres[name]
        return (variance.exp() if self.problem.parameters[name].log else variance).sqrt()
