"""θ, its prior, and the way from it to the draws that users see."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from tests.support.problems import CASES, panel, problem_of
from torchlsdem import Model
from torchlsdem.engine import algebra
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.parameters import covariance


def evaluator_of(problem):
    return Evaluator(problem, torch.device("cpu"), torch.float64)


@pytest.mark.parametrize("case", CASES)
def test_a_recorded_draw_gives_back_its_theta(case):
    evaluator = evaluator_of(problem_of(case))
    record, theta = DrawLayout(evaluator), evaluator.space.draw_prior(5, 0)
    assert record(theta).shape == (5, len(evaluator.problem.labels))
    assert torch.allclose(record.theta(record(theta)), theta)


def test_a_recorded_intercept_is_the_value_where_the_covariates_are_zero():
    problem = bind(Model("ou", formulas={"level": "dose + effort"}), panel())
    evaluator, rows = evaluator_of(problem), problem.rows
    assert problem.parameters["level"].centred
    theta = evaluator.space.draw_prior(1, 0)
    coefficients = DrawLayout(evaluator)(theta)[0].numpy()[problem.labels["parameter"] == "level"]
    design_points = evaluator.design_points(["dynamics"], rows)
    found = evaluator(theta).at(design_points, "level").flatten().numpy()
    assert found == pytest.approx(coefficients[0] + rows[["dose", "effort"]].to_numpy() @ coefficients[1:])


def assert_prior(model, log_density):
    """`log_density` is of the recorded draw, by label. The Jacobian is by differentiation of the record."""
    problem = bind(model, panel())
    evaluator = evaluator_of(problem)
    record, guess = DrawLayout(evaluator), evaluator.space.guess()[0]
    names = (problem.labels["parameter"] + " " + problem.labels["index"]).str.strip()
    differences = []
    for theta in guess + 0.3 * torch.randn(4, len(guess), generator=torch.Generator().manual_seed(0)):
        jacobian = torch.autograd.functional.jacobian(lambda point: record(point[None])[0], theta)
        values = dict(zip(names, record(theta[None])[0].tolist(), strict=True))
        expected = log_density(values) + float(jacobian.slogdet()[1])
        differences.append(float(evaluator.space.log_prior(theta[None])) - expected)
    assert np.ptp(differences) < 1e-6


def test_a_users_priors_with_their_jacobians():
    priors = {
        "rate": ("Normal(1, 2)", stats.norm(1, 2)),
        "level": ("StudentT(3, 0.5, 2)", stats.t(3, 0.5, 2)),
        "diffusion_var": ("InverseGamma(3, 2)", stats.invgamma(3, scale=2)),
        "initial_mean": ("Uniform(-2, 3)", stats.uniform(-2, 5)),
        "initial_var": ("HalfCauchy(2)", stats.halfcauchy(scale=2)),
        "intercept v": ("Laplace(0, 2)", stats.laplace(0, 2)),
        "loading v": ("Beta(2, 3)", stats.beta(2, 3)),
    }
    model = Model(
        "ou", fixed={"noise_var": 1}, priors={k.split()[0]: text for k, (text, _) in priors.items()}
    )
    assert_prior(model, lambda values: sum(priors[name][1].logpdf(value) for name, value in values.items()))


def test_the_papers_priors():
    def log_density(v):
        vague = stats.norm(0, 1000).logpdf(
            [v[name] for name in ("rate", "level", "intercept v", "initial_mean")]
        )
        variances = stats.invgamma(3).logpdf([v["noise_var u"], v["noise_var v"], v["initial_var"]])
        loading = stats.norm(0, 1000 * v["noise_var v"] ** 0.5).logpdf(v["loading v"])
        return (
            vague.sum()
            + variances.sum()
            + loading
            + stats.invgamma(0.01, scale=0.01).logpdf(v["diffusion_var"])
        )

    assert_prior(Model("ou", prior_set="paper"), log_density)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_correlations_have_the_lkj_prior(size):
    """As a density of the correlations, that is the determinant to the power of the concentration less 1."""
    priors = [c.prior for c in covariance.correlations_of("effects", "population", size).coefficients]
    rows, columns = torch.tril_indices(size, size, -1)

    def matrix(partials):
        return algebra.square(covariance.correlation_root(partials, size))

    differences = []
    for partials in (
        0.1 + 0.8 * torch.rand(4, len(priors), generator=torch.Generator().manual_seed(0)).double()
    ):
        assert torch.allclose(covariance.to_partials(matrix(partials)), partials)
        jacobian = torch.autograd.functional.jacobian(lambda point: matrix(point)[rows, columns], partials)
        log_density = sum(prior.log_prob(value) for prior, value in zip(priors, partials, strict=True))
        differences.append(float(log_density - jacobian.slogdet()[1] - matrix(partials).logdet()))
    assert np.ptp(differences) < 1e-9


def test_walls_allow_exactly_the_coefficients_that_keep_every_subject_positive():
    priors = {"rate": {"Intercept": dist.Normal(0.5, 1.0), "dose": dist.Normal(0.0, 1.0)}}
    problem = bind(Model("ou", formulas={"rate": "dose"}, priors=priors), panel())
    space = evaluator_of(problem).space
    theta = space.guess()[0].repeat(500, 1)
    theta[:, :2] = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
    rates = theta[:, :1] + theta[:, 1:2] * torch.tensor(problem.rows["dose"].to_numpy())
    assert torch.equal(space.log_prior(theta).isfinite(), (rates > 0).all(1))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_small_matrix_algebra(size):
    scale = torch.randn(6, size, size + 2, generator=torch.Generator().manual_seed(0)).double()
    matrix, x = scale @ scale.mT, scale[..., 0]
    assert torch.allclose(algebra.cholesky(matrix), torch.linalg.cholesky(matrix))
    assert torch.allclose(algebra.invert(matrix), matrix.inverse())
    expected = dist.MultivariateNormal(0 * x, matrix).log_prob(x)
    assert torch.allclose(algebra.normal_log_density(x, algebra.cholesky(matrix)), expected)
    assert algebra.cholesky(-matrix).isnan().flatten(1).any(1).all()
