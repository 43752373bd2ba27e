import numpy as np
import pandas as pd

from experiments.shared import cohort


def test_the_linear_cohort_has_its_stationary_moments():
    readings = cohort.simulate(400, "linear", seed=1).readings.query("time > 1")
    state_var = cohort.DIFFUSION_VAR / (2 * 3.0)
    centred = readings[cohort.INDICATORS] - 0.2 * cohort.LOADING
    moments = pd.concat([centred, centred**2 - state_var * cohort.LOADING**2 - cohort.NOISE_VAR], axis=1)
    by_subject = moments.groupby(readings["id"]).mean()
    assert (by_subject.mean().abs() < 4 * by_subject.sem()).all()


def test_every_subject_of_a_large_dual_cohort_is_inside_the_walls():
    simulated = cohort.simulate(1000, "dual")
    assert simulated.readings["id"].nunique() == 1000
    assert (simulated.subjects.filter(regex="rate|power") > 0).all(axis=None)
    people = simulated.readings.groupby("id").first().assign(Intercept=1.0)
    truth = cohort.truth("dual").query("parameter == 'night_level'").set_index("term")["truth"]
    np.testing.assert_allclose(people[truth.index] @ truth, simulated.subjects["night_level"])


def test_a_clocked_cohort_sleeps_from_bed_to_rise_and_has_its_random_effects():
    simulated = cohort.simulate(200, clock=True, random={"day_level": 0.5, "night_rate": 0.2})
    rows = simulated.readings.merge(simulated.subjects, on="id")
    assert (rows["time"].between(rows["bed"], rows["rise"], inclusive="left") == (rows["wake"] == 0)).all()
    spread = [simulated.subjects["day_level"].std(), np.log(simulated.subjects["night_rate"]).std()]
    np.testing.assert_allclose(spread, [0.5, 0.2], rtol=4 / np.sqrt(2 * 200))
