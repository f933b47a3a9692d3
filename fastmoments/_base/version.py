"""The version, where the lowest folders can import it."""

__version__ = "1.2.0"
