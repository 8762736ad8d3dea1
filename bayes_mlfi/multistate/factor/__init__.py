"""The shared factors: their random walks, their loadings, and their coordinates for the sampler."""
