"""Apart from the package's top, which imports everything."""

__version__ = "0.3.0"
