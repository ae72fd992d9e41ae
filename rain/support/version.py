"""The version number of this release, which the package's build reads too."""

__version__ = "0.4.0"
