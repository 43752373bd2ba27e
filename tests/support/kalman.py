"""Exact answers for linear models, in continuous time or on Euler's grid. No code is the package's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, stats


@dataclass(frozen=True)
class Linear:
    """dx = (push − rate x) dt + noise, y = intercept + loading x + error, for a batch of parameters."""

    rate: np.ndarray  # [batch, q, q]
    push: np.ndarray  # [batch, q]
    diffusion_var: np.ndarray  # [batch, q, q]
    intercept: np.ndarray  # [batch, indicator]
    loading: np.ndarray  # [batch, indicator, q]
    noise_var: np.ndarray  # [batch, indicator]
    initial_mean: np.ndarray  # [batch, q]
    initial_var: np.ndarray  # [batch, q, q]
    exact: bool = False  # whether a step is the equation's own law, and not Euler's

    @cached_property
    def _steps(self):
        return {}

    def step(self, length):
        """The matrix, shift and covariance of one step. The exact ones are Van Loan's (1978)."""
        q = self.rate.shape[-1]
        if not self.exact:
            return np.eye(q) - length * self.rate, length * self.push, length * self.diffusion_var
        if (key := round(length, 12)) not in self._steps:
            blocks = np.zeros((len(self.rate), 2 * q + 1, 2 * q + 1))
            blocks[:, :q, :q], blocks[:, :q, q:-1] = self.rate, self.diffusion_var
            blocks[:, q:-1, q:-1], blocks[:, -1, q:-1] = -self.rate.mT, self.push
            whole = _exponential(length * blocks)
            move = whole[:, q:-1, q:-1].mT
            self._steps[key] = move, whole[:, -1, q:-1], move @ whole[:, :q, q:-1]
        return self._steps[key]


def _exponential(matrices):
    """SciPy's loops over a batch, which is too slow for thousands."""
    if len(matrices) < 100:
        return linalg.expm(matrices)
    result = eye = np.eye(matrices.shape[-1])
    for term in range(8, 0, -1):
        result = eye + matrices @ result / (64 * term)
    return np.linalg.matrix_power(result, 64)


def times(matrix, vector):
    return np.einsum("...ij,...j->...i", matrix, vector)


def subjects_of(frame, indicators, step, resolution=1):
    """For each subject, its nodes: the step that leads to each, and the (indicator, value) read there."""
    subjects = []
    for _, rows in frame.groupby("id", sort=True):
        nodes, now = [], None
        for time, together in rows.groupby("time", sort=True):
            gap = 0.0 if now is None else time - now
            count = max(int(np.ceil(gap / step - 1e-9)) * 2 ** (resolution - 1), 1)
            values = together[list(indicators)].to_numpy()
            read = [(k, y) for row in values for k, y in enumerate(row) if not np.isnan(y)]
            nodes, now = nodes + [(gap / count, [])] * (count - 1) + [(gap / count, read)], time
        subjects.append(nodes)
    return subjects


def forward(model, nodes):
    """Yields each node's transition matrix, predicted law, filtered law and log likelihood."""
    mean, variance = model.initial_mean, model.initial_var
    for step, read in nodes:
        move, shift, noise = model.step(step)
        mean, variance = times(move, mean) + shift, move @ variance @ move.mT + noise
        predicted, log_likelihood = (mean, variance), 0.0
        for k, y in read:
            loading = model.loading[:, k]
            cross = times(variance, loading)
            total = np.einsum("...i,...i->...", loading, cross) + model.noise_var[:, k]
            miss = y - model.intercept[:, k] - np.einsum("...i,...i->...", loading, mean)
            gain = cross / total[:, None]
            mean, variance = mean + gain * miss[:, None], variance - gain[:, :, None] * cross[:, None]
            log_likelihood = log_likelihood - 0.5 * (miss**2 / total + np.log(2 * np.pi * total))
        yield move, predicted, (mean, variance), log_likelihood


def log_likelihood(model, subjects):
    return sum(node[-1] for nodes in subjects for node in forward(model, nodes))


def _backward(model, nodes):
    """From the last node to the first: its law given the next is N(shift + gain x_next, variance)."""
    following = None
    for move, predicted, (mean, variance), _ in reversed(list(forward(model, nodes))):
        if following is None:
            yield mean, np.zeros_like(variance), variance
        else:
            onward, (next_mean, next_variance) = following
            gain = variance @ onward.mT @ np.linalg.inv(next_variance)
            yield mean - times(gain, next_mean), gain, variance - gain @ onward @ variance
        following = move, predicted


def smooth(model, subjects):
    """Each node's mean [batch, node, q], covariance, and covariance with the next [batch, node, q, q]."""
    found = []
    for nodes in reversed(subjects):
        mean, variance = np.zeros_like(model.push), np.zeros_like(model.rate)
        for shift, gain, rest in _backward(model, nodes):
            lagged = gain @ variance
            mean, variance = shift + times(gain, mean), rest + lagged @ gain.mT
            found.append((mean, variance, lagged))
    return tuple(np.stack(part, 1) for part in zip(*reversed(found), strict=True))


def joint_posterior(model, nodes):
    """The mean and covariance of all of a subject's nodes, end to end, for the first of the batch. It inverts
    only the readings' covariance."""
    q = model.rate.shape[-1]
    mean, covariance = model.initial_mean[0], model.initial_var[0]
    for step, _ in nodes[1:]:
        move, shift, noise = (part[0] for part in model.step(step))
        onward = move @ covariance[-q:]
        mean = np.r_[mean, move @ mean[-q:] + shift]
        covariance = np.block([[covariance, onward.T], [onward, onward[:, -q:] @ move.T + noise]])
    places, indicators, y = map(
        np.array, zip(*[(n, *each) for n, node in enumerate(nodes) for each in node[1]], strict=True)
    )
    loading = (np.eye(len(nodes))[places, :, None] * model.loading[0, indicators, None]).reshape(len(y), -1)
    gain = np.linalg.solve(
        loading @ covariance @ loading.T + np.diag(model.noise_var[0, indicators]), loading @ covariance
    ).T
    return mean + gain @ (
        y - model.intercept[0, indicators] - loading @ mean
    ), covariance - gain @ loading @ covariance


def draw_nodes(model, subjects, rng):
    """[batch, node, q]: a path from the posterior for each member of the batch."""
    found = []
    for nodes in reversed(subjects):
        x = np.zeros_like(model.push)
        for shift, gain, rest in _backward(model, nodes):
            x = shift + times(gain, x) + times(np.linalg.cholesky(rest), rng.normal(size=x.shape))
            found.append(x)
    return np.stack(found[::-1], 1)


def importance_sample(priors, log_likelihood_of, count, seed=0):
    """Weighted draws by name, from priors given as frozen SciPy distributions.

    It works on normal scores, whose prior is standard normal, with a Student-t proposal fitted in stages.
    """
    rng, size = np.random.default_rng(seed), len(priors)
    centre, spread = np.zeros(size), np.eye(size)
    for draws, power in [(3000, 0.1), (3000, 0.3), (3000, 0.6), (4000, 1), (count, 1)]:
        proposal = stats.multivariate_t(centre, 1.1 * spread, df=10, seed=rng)
        scores = proposal.rvs(draws)
        shares = stats.norm.cdf(scores.clip(-6, 6)).T
        values = {name: prior.ppf(share) for (name, prior), share in zip(priors.items(), shares, strict=True)}
        log_weight = power * log_likelihood_of(values) - 0.5 * (scores**2).sum(1) - proposal.logpdf(scores)
        weights = np.exp(log_weight - log_weight.max())
        weights /= weights.sum()
        centre, spread = weights @ scores, np.cov(scores.T, aweights=weights)
    return values, weights
