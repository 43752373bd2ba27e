"""How the package tells users about their own mistakes."""


class InputError(ValueError):
    """A mistake in the data, the model or the settings. The message says what to change."""


class InputWarning(UserWarning):
    """Something in the data or the model that a fit survives but its user should know of."""
