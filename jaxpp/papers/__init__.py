"""The papers' models, each in one folder with its samplers."""
