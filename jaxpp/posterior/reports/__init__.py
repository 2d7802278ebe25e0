"""The results that only some fits have: `Posterior.process`, `.evidence` and `.steps`."""
