"""Standards: rate tables as a model's baseline, as an expected basis, and as a fit's export."""
