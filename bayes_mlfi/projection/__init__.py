"""From draws to future intensities, occupancy, expectancies and simulated lives."""
