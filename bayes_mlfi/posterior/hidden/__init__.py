"""What draws of the hidden-care model say: rates, survival, and how much the data taught."""
