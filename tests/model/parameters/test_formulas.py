import numpy as np
import pandas as pd
import pytest

from torchlsdem.errors import InputError
from torchlsdem.model.parameters.formulas import Design, columns_of

FRAME = pd.DataFrame(
    {
        "age": [20.0, 31, 45, 52, 38, 60, 27, 49],
        "sex": list("FMFMMFMF"),
        "arm": [1.0, 2, 3, 1, 2, 3, 1, 2],
        "heart rate": [60.0, 72, 66, 80, 58, 75, 90, 61],
        "exp": [1.0, 4, 2, 8, 5, 7, 3, 9],
        "site": "A",
        "dose": 5.0,
        "t": np.arange(8.0),
        "hour": np.arange(8.0) * 3,
    },
    index=[3, 3, 1, 0, 9, 8, 7, 7],
)
MALE = (FRAME.sex == "M").to_numpy()


def fit(formula, frame=FRAME):
    return Design.fit(formula, frame, "day_level")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1", {"Intercept": np.ones(8)}),
        ("0 + age", {"age": FRAME.age}),
        ("age * sex", {"Intercept": 1, "age": FRAME.age, "sex[T.M]": MALE, "age:sex[T.M]": FRAME.age * MALE}),
        ("scale(age)", {"Intercept": 1, "scale(age)": (FRAME.age - FRAME.age.mean()) / FRAME.age.std()}),
        ("log(`heart rate`)", {"Intercept": 1, "log(heart rate)": np.log(FRAME["heart rate"])}),
        ("exp(exp)", {"Intercept": 1, "exp(exp)": np.exp(FRAME.exp)}),
        ("I(age > 40)", {"Intercept": 1, "I(age > 40)": FRAME.age > 40}),
        ("I(sex == 'M')", {"Intercept": 1, "I(sex == 'M')": MALE}),
        ("C(sex, 'M')", {"Intercept": 1, "C(sex, 'M')[T.F]": ~MALE}),
        ("C(sex, contr.treatment(base='M'))", {"Intercept": 1, "C(sex, Treatment(base='M'))[T.F]": ~MALE}),
        ("C(arm, 2)", {"Intercept": 1, "C(arm, 2)[T.1]": FRAME.arm == 1, "C(arm, 2)[T.3]": FRAME.arm == 3}),
        ("0 + np.cos(2*pi*hour/24)", {"cos(2 * pi * hour / 24)": np.cos(np.pi * FRAME.hour / 12)}),
    ],
)
def test_terms_and_values(formula, expected):
    design = fit(formula)
    assert design.terms == tuple(expected)
    matrix = design.matrix(FRAME)
    assert matrix.dtype == np.float64
    np.testing.assert_allclose(
        matrix.T, [np.broadcast_to(column, 8) for column in expected.values()], atol=1e-12
    )


def test_columns_leave_out_transforms_and_time():
    assert columns_of("scale(age) + `heart rate`:C(sex, reference='F') + sin(pi * hour) + t + bp.mean") == (
        "age",
        "heart rate",
        "sex",
        "bp.mean",
    )
    assert fit("age + t").uses_time
    assert not fit("age").uses_time


@pytest.mark.parametrize(
    "formula", ["scale(age) * sex", "poly(age, 2) + C(arm)", "bs(age, df=4) + center(t)"]
)
def test_new_rows_are_coded_like_the_fitted_ones(formula):
    design = fit(formula)
    np.testing.assert_allclose(design.matrix(FRAME.iloc[[2]]), design.matrix(FRAME)[[2]])


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "I(open('x'))",
        "I(age.__class__())",
        "I((age).real)",
        "{[x for x in age]}",
        "I(lambda: 1)",
        "I(f'{age}')",
        "I(age[0])",
        "np.load('x')",
        "scale(age, _state=1)",
        "log(age, exp)",
        "I(age + 9**9**9)",
        "I('a' * 99)",
    ],
)
def test_code_is_refused(formula):
    with pytest.raises(InputError, match="may not contain|cannot be read"):
        columns_of(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + I(2 * age + 1)", "collinear with Intercept, age.*check 'age'"),
        ("age + dose", "dose, that is constant"),
        ("age + scale(dose)", "'dose', which is constant"),
        ("age + site", "'site', which is constant"),
        ("log(t)", r"log\(t\), that is not finite where t = 0"),
        ("scale(sex)", "'sex' holds text"),
        ("weight", "'weight'.*no such column"),
        ("y ~ age", "right of the ~"),
        ("age + (1 | id)", "`random`"),
        ("heart rate", "backticks"),
        ("C(sex, 'X')", "cannot be computed.*X"),
        ("0", "no terms"),
        ("", "must be text"),
    ],
)
def test_mistakes_name_the_parameter_and_the_cause(formula, message):
    with pytest.raises(InputError, match=f"day_level.*{message}"):
        fit(formula)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("sex", {"sex": "X"}, "without the category.*X"),
        ("C(arm)", {"arm": 7}, "without the category.*7"),
        ("age", {"age": np.nan}, "missing"),
        ("age", {"age": np.inf}, "not finite"),
        ("age", {"age": "old"}, "needs numbers"),
    ],
)
def test_bad_new_values_are_errors(formula, change, message):
    with pytest.raises(InputError, match=message):
        fit(formula).matrix(FRAME.assign(**change))


def test_hour_needs_a_clock():
    with pytest.raises(InputError, match="no clock"):
        fit("hour", FRAME.drop(columns="hour"))
