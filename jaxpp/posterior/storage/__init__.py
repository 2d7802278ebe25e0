"""Saving a fit as one NetCDF file, and loading it. docs/saved-fits.md describes the format."""
