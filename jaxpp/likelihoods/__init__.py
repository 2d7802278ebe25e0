"""What the data say about an intensity. Nothing here knows a prior on the intensity, or a sampler."""
