"""What follows from a hidden-care posterior: checks, forecasts, lifetimes and monthly chains."""
