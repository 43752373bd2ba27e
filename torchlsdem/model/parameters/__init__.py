"""From a declared parameter to its coefficients: formulas, priors, random effects and networks' weights."""
