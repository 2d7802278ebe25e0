"""Runs any model: chains, threads, stopping and progress."""
