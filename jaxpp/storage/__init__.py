"""Saved fits and checkpoints. docs/internals/file-formats.md describes the formats."""
