import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.shared import cohort, simulators
from experiments.validation import importance, known_priors, lattice
from experiments.validation.kalman_likelihood import ou_likelihood
from experiments.validation.known_priors import Prior, Priors


def test_the_kalman_likelihood_is_the_joint_normal_density():
    table, values = simulators.ou(3, 6, seed=1), simulators.OU_TRUTH
    rate, level, diffusion_var = values[:3]
    expected = 0.0
    for _, rows in table.groupby("id"):
        time = rows["time"].to_numpy()
        kept, stationary_var = np.exp(-rate * time), diffusion_var / (2 * rate)
        of_states = stationary_var * np.exp(-rate * np.abs(time[:, None] - time))
        of_states += (1 - stationary_var) * np.outer(kept, kept)
        covariance = np.kron(of_states, np.outer(cohort.LOADING, cohort.LOADING))
        covariance += np.diag(np.tile(cohort.NOISE_VAR, len(time)))
        joint = stats.multivariate_normal(np.kron(level * (1 - kept), cohort.LOADING), covariance)
        expected += joint.logpdf(rows[cohort.INDICATORS].to_numpy().ravel())
    assert ou_likelihood(table.sample(frac=1, random_state=0))(values) == pytest.approx(expected, abs=1e-9)


def test_the_lattice_with_power_one_nears_the_kalman_likelihood_at_second_order():
    table, values = cohort.simulate(4, "linear").readings, simulators.OU_TRUTH
    exact = ou_likelihood(table)(values)
    dual = np.r_[values[:2], 1, values[:2], 1, values[2:]]
    coarse, fine = (
        lattice.dual_ou_likelihood(table, np.linspace(-5, 5, points))(dual) - exact for points in (101, 201)
    )
    assert abs(fine) < 0.05
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_a_gap_on_the_lattice_has_the_regime_of_its_start():
    table = cohort.simulate(2, "linear").readings.groupby("id").head(2).assign(wake=[0, 1, 0, 1])
    values = simulators.OU_TRUTH
    dual = np.r_[9, 2, 1.5, values[:2], 1, values[2:]]
    assert lattice.dual_ou_likelihood(table)(dual) == pytest.approx(ou_likelihood(table)(values), abs=0.02)


def test_the_lattice_refuses_gaps_that_are_not_whole_minutes():
    with pytest.raises(ValueError, match="whole multiples"):
        lattice.dual_ou_likelihood(simulators.ou(2, 5, seed=0).assign(wake=1))


def test_the_logistic_lattice_gives_the_density_of_simulated_counts():
    """The density of a second count, with the first integrated out, against the simulator's moments."""
    seconds = simulators.logistic(4000, 2, seed=0).groupby("id")["count"].last()
    first, second = np.linspace(0.2, 3.8, 10), np.linspace(0.3, 6.0, 14)
    log_density = np.empty((len(first), len(second)))
    for i, j in np.ndindex(log_density.shape):
        table = pd.DataFrame({"id": 1, "time": [0, simulators.LOGISTIC_GAP], "count": [first[i], second[j]]})
        log_density[i, j] = lattice.logistic_likelihood(table, points=120)(simulators.LOGISTIC_TRUTH)
    mass = np.exp(log_density).sum(0) * np.diff(first)[0] * np.diff(second)[0]
    assert mass.sum() == pytest.approx(1, abs=0.01)
    for power in (1, 2):
        assert abs(mass @ second**power - (seconds**power).mean()) < 4 * (seconds**power).sem()


def test_importance_sampling_finds_a_conjugate_posterior_on_the_natural_scale():
    priors = Priors((Prior("rate", 1, 1), Prior("level", 0, 1, logged=False)))

    def log_likelihood(values):
        return -(np.log(values[0]) ** 2 + (values[1] - 2) ** 2) * 3 / 2

    found = importance.posterior(log_likelihood, priors, np.array([2.0, 0.0]))
    exact = stats.lognorm(0.5, scale=np.exp(0.25)), stats.norm(1.5, 0.5)
    assert (found["mcse"] < 0.035 * found["sd"]).all()
    assert (np.abs(found["mean"] - [node_model.mean() for node_model in exact]) < 4 * found["mcse"]).all()
    np.testing.assert_allclose(found["sd"], [node_model.std() for node_model in exact], rtol=0.1)


def test_a_posterior_is_cached_by_its_data(tmp_path):
    seen = []

    def counted(table):
        seen.append(table)
        return ou_likelihood(table)

    first, again, other = (
        importance.cached_posterior(
            counted, simulators.ou(5, 30, seed), known_priors.OU, simulators.OU_TRUTH, tmp_path
        )
        for seed in (0, 0, 1)
    )
    assert len(seen) == 2
    assert first.equals(again) and not first.equals(other)
