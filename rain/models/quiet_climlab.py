"""Import climlab without its warnings about Fortran extensions that RAIN does not use."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Cannot import")
    import climlab
    from climlab.convection import akmaev_adjustment

__all__ = ["akmaev_adjustment", "climlab"]
