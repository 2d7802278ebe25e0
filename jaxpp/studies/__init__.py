"""Judging fits against a known truth."""
