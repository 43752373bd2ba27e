import json

import pyro.distributions as dist
import pytest
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.parameters.priors import describe_prior, parse_prior, restore_prior


def test_numbers_keywords_and_lists_are_read_in_float64():
    prior = parse_prior(" Normal([-0.1, 2], scale=1e-3) ")
    assert type(prior) is dist.Normal
    assert prior.loc.tolist() == [-0.1, 2.0]
    assert prior.scale.tolist() == [1e-3, 1e-3]


@pytest.mark.parametrize(
    "prior",
    [
        parse_prior("Normal(0.1, 1e6)"),
        parse_prior("InverseGamma(0.01, 0.01)"),
        parse_prior("Uniform(-0.3, 0.7)"),
        parse_prior("Beta(2, 0.3)"),
        parse_prior("HalfCauchy(0.3)"),
        parse_prior("LKJCholesky(3, 1.5)"),
        parse_prior("FoldedDistribution(StudentT(3, 0, 0.1))"),
        parse_prior("MultivariateNormal([0, 1], [[2, 0.3], [0.3, 1]])"),
        parse_prior("Wishart(4, [[2, 0.3], [0.3, 1]])"),
        dist.LogNormal(torch.tensor(0.1, dtype=torch.float64), 2.0).expand([2]).to_event(1),
        torch.distributions.Gamma(torch.tensor(2.0, dtype=torch.float64), 0.1),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_description_restores_the_same_density(prior):
    description = describe_prior(prior)
    restored = restore_prior(json.loads(json.dumps(description)))
    shape = prior.batch_shape + prior.event_shape
    if isinstance(prior, dist.Wishart):
        point = torch.eye(2, dtype=torch.float64)
    else:
        to_support = torch.distributions.transform_to(prior.support)
        point = to_support(torch.full(to_support.inverse_shape(shape), 0.3, dtype=torch.float64))
    assert torch.equal(restored.log_prob(point), prior.log_prob(point))
    assert describe_prior(restored) == describe_prior(prior) == description


def test_float32_values_are_kept_as_they_are():
    prior = dist.Normal(0.1, 1.0)
    assert restore_prior(describe_prior(prior)).loc.item() == prior.loc.item()


def shifted(shift):
    return dist.TransformedDistribution(dist.Gamma(2.0, 1.0), dist.transforms.AffineTransform(shift, 1.0))


def test_an_exotic_prior_is_identified_but_not_rebuilt():
    used = shifted(1.0)
    used.log_prob(torch.tensor(3.0))
    assert json.dumps(describe_prior(used)) == json.dumps(describe_prior(shifted(1.0)))
    assert describe_prior(used) != describe_prior(shifted(2.0))
    with pytest.raises(InputError, match="TransformedDistribution.*cannot be rebuilt"):
        restore_prior(describe_prior(used))


def test_a_subclass_is_not_mistaken_for_its_namesake():
    class Normal(dist.Normal):
        pass

    with pytest.raises(InputError, match="cannot be rebuilt"):
        restore_prior(describe_prior(Normal(0.0, 1.0)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normal(0, 1)", "Did you mean 'Normal'"),
        ("Normal(0)", r"scale.*Write Normal\(loc, scale\)"),
        ("Normal(0, sd=1)", r"Write Normal\(loc, scale\)"),
        ("Normal(0, -1)", "scale must be greater than 0"),
        ("Normal(0, 1e999)", "scale must be a finite number"),
        ("Normal([0, 1, 2], [1, 1])", "does not take these values"),
        ("Uniform(2, 1)", "low must be less than high"),
        ("Poisson(3)", "discrete"),
        ("Normal(0, 1", "such as"),
        ("Normal", "such as"),
        (3, "such as"),
        ("__import__('os').getcwd()", "such as"),
        ("Normal(0, len('ab'))", "scale must be a finite number"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_prior(text)
