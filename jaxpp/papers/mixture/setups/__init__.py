"""For each sampler, what the host decides: its problem, its number of slots, and the cost of a step."""
