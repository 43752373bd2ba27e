"""Tables of estimates for the terminal."""

import pandas as pd

_FORMATS = {
    "truth": "{:.4g}",
    "mean": "{:.4g}",
    "sd": "{:.3g}",
    "q2.5": "{:.4g}",
    "q97.5": "{:.4g}",
    "ess_bulk": "{:.0f}",
    "r_hat": "{:.3f}",
}


def estimates_text(summary: pd.DataFrame) -> str:
    """The main columns of a fit's summary, with each row named as in `loading[hr]` or `day_level: age`."""
    keys = summary[["parameter", "index", "term"]].fillna("")
    names = [
        parameter + (f"[{index}]" if index else "") + (f": {term}" if term not in ("", "Intercept") else "")
        for parameter, index, term in keys.itertuples(index=False)
    ]
    shown = {
        column: summary[column].map(form.format) for column, form in _FORMATS.items() if column in summary
    }
    return pd.DataFrame(shown).set_axis(names).to_string(col_space=8)
