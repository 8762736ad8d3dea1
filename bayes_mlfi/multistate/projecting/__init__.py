"""From a multi-state posterior to the monthly chains that projection and pricing work on."""
