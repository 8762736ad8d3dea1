"""The likelihood of exact histories, whose cost depends on the number of stays, not their length."""
