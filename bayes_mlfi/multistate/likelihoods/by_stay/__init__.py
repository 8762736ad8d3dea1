"""The likelihood of exact histories at a cost that follows the stays, and not their years."""
