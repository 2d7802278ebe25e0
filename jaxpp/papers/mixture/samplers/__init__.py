"""Samplers for weighted gamma kernel mixtures, written against each event's kernel and the exposure f(v)."""
