"""Wherever a user names a term, any spelling that a formula takes will do."""

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from torchlsdem.model.binding import bind

WAVE = "sin(2 * pi * t)"
CASES = [  # the formula, the name, and the labels that it stands for
    ("sin(2*pi*t)", "sin(2*pi*t)", [WAVE]),
    ("sin(2*pi*t)", " np.sin( (2*np.pi) *t )", [WAVE]),
    ("I(t>.5)", "I(t>.5)", ["I(t > 0.5)"]),
    ("`heart rate` + t", "`heart rate`", ["heart rate"]),
    ("log(`a:b`+9)", "log(`a:b`+9)", ["log(a:b + 9)"]),
    ("t * age", "age : t", ["t:age"]),
    ("t * age", "t*age", ["t", "age", "t:age"]),
    ("arm * poly(t,2)", "arm ", ["arm[T.b]", "arm[T.c:d]"]),
    ("t * arm", "arm:t", ["t:arm[T.b]", "t:arm[T.c:d]"]),
    ("t * arm", "arm[T.c:d]:t", ["t:arm[T.c:d]"]),
    ('C(arm,"b")', 'C(arm,"b")', ["C(arm, 'b')[T.a]", "C(arm, 'b')[T.c:d]"]),
    ("poly(t,2)", "poly(t,2)", ["poly(t, 2)[1]", "poly(t, 2)[2]"]),
    ("poly(t,2)", "poly(t,2)[2]", ["poly(t, 2)[2]"]),
    ("bs(t, df = 3)", "bs(t, df = 3)", [f"bs(t, df=3)[{k}]" for k in (1, 2, 3)]),
]


@pytest.fixture(scope="module")
def data():
    subject, time = np.indices((6, 8)).reshape(2, -1)
    numbers = np.random.default_rng(0).normal(size=(4, 48))
    table = pd.DataFrame(dict(zip(["y", "age", "heart rate", "a:b"], numbers, strict=True)))
    table = table.assign(id=subject, time=time / 7, arm=np.array(["a", "b", "c:d"])[subject % 3])
    return lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False)


def model(formula, **keys):
    return lsdem.Model("ou", formulas={"level": formula}, **keys)


@pytest.mark.parametrize("formula, name, labels", CASES)
def test_random_fixed_and_priors(data, formula, name, labels):
    assert [e.index for e in bind(model(formula, random=[f"level:{name}"]), data).effects] == labels
    level = bind(model(formula, fixed={"level": {name: 0.25}}), data).parameters["level"]
    assert [level.terms[k] for k in np.flatnonzero(level.constants[0] == 0.25)] == labels
    level = bind(model(formula, priors={"level": {name: "Normal(0, 1)"}}), data).parameters["level"]
    assert [level.terms[c.term] for c in level.coefficients if c.source == "model"] == labels


@pytest.mark.parametrize("formula, name, labels", [CASES[0], CASES[8], CASES[11]])
def test_simulated_values_and_the_sd_of_a_slope(data, formula, name, labels):
    slopes = model(formula, random=["level", f"level:{name}"])
    spelled, labelled = (
        lsdem.simulate(slopes, data, {"level": table, "level_sd": table}, step=0.1)
        for table in ({name: 3}, dict.fromkeys(labels, 3))
    )
    pd.testing.assert_frame_equal(spelled, labelled)
    held = bind(model(formula, random=slopes.random, fixed={"level_sd": {name: 3}}), data)
    np.testing.assert_array_equal(held.parameters["level_sd"].constants[:, 0], [np.nan] + [3] * len(labels))


@pytest.mark.parametrize(
    "name", ["sin(pi*t)", "t:arm", "t + arm", "t-age", "poly(t,2)[3]", "t:", "sex", "(", "1"]
)
def test_another_term_is_still_refused(data, name):
    with pytest.raises(lsdem.InputError, match="Unknown entry or term"):
        bind(model("sin(2*pi*t) + t*age", fixed={"level": {name: 0}}), data)
