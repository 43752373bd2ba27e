"""A draw as users see it: labelled scalars on the model's scale, from θ and back."""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.labels import PREDICTIONS, matrix_entries, probed_functions, sorted_labels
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
        self._predictions = int(
            problem.labels["parameter"].isin(set(PREDICTIONS) & {*problem.functions}).sum()
        )
        if probed_functions(problem):
            frame, states = problem.probes
            self._design_points = evaluator.design_points(["dynamics"], frame)
            self._states = evaluator.tensor(states[None, None])

    def __call__(self, theta: Tensor, predictions: Tensor | None = None) -> Tensor:
        """[chain, label]. Any `predictions` need the paths, and are NaN unless they are given."""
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
        parts += [natural[:, count:]] * bool(self.problem.weights)
        if probed_functions(self.problem):
            equation = self.evaluator(theta).equation(self._design_points)
            found = [equation.drift(self._states)]
            if "diffusion" in self.problem.functions:  # as each state's SD, which has no sign
                found.append(algebra.diagonal(equation.covariance(self._states)).sqrt().expand_as(found[0]))
            parts += [each.flatten(1).double() for each in found]
        if self._predictions:
            unknown = theta.new_full((len(theta), self._predictions), torch.nan)
            parts.append(unknown if predictions is None else predictions)
        return torch.cat(parts, 1).index_select(1, self._order)

    def theta(self, draws: Tensor) -> Tensor:
        """The inverse: θ from recorded draws, [draw, label]."""
        count, shown = len(self.space.cells), len(self._shown)
        computed = draws.to(self.space.device, torch.float64)[:, self._order.argsort()]
        natural = computed.new_zeros(len(draws), self.space.size)
        natural[:, self._shown] = computed[:, :shown]
        natural[:, :count] = (natural[:, :count] + self._shift) @ self._uncentre.inverse()
        place, tables = shown, self.space.tables(natural)
        for parameter in self._matrices:
            spread = self._spread(parameter, tables)
            matrix = torch.diag_embed(torch.ones_like(spread))
            for _, row, column in matrix_entries(self.problem, parameter):
                matrix[:, row, column] = matrix[:, column, row] = computed[:, place] / (
                    spread[:, row] * spread[:, column]
                )
                place += 1
            natural[:, self.space.index(self.space.positions(parameter.name.__eq__))] = (
                covariance.to_partials(matrix)
            )
        natural[:, count:] = computed[:, place : place + self.space.size - count]
        return self.space.unconstrained(natural)

    def _spread(self, partials: BoundParameter, tables: dict[str, Tensor]) -> Tensor:
        """The SDs that go with a parameter of correlations, at the mean of any covariates."""
        name = partials.name.split(".")[0]
        if name == CORRELATION:
            return tables[partials.name].new_ones(len(tables[partials.name]), len(self.problem.correlated))
        variance = tables[name] @ self._centres[name]
        return (variance.exp() if self.problem.parameters[name].log else variance).sqrt()
