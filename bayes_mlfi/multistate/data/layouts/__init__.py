"""The shapes in which people keep their data, each turned into counts, visits or spells."""
