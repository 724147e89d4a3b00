"""The release. Files record it, so it moves with each."""

__version__ = "0.3.0"
