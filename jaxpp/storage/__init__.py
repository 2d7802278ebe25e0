"""Saved fits and checkpoints. docs/saved-fits.md and docs/scaling.md describe the formats."""
