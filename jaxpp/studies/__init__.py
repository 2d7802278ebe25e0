"""Judging fits against a known truth: simulation studies, their metrics, and calibration."""
