"""What the models of every family share: states, transitions, the calendar, and TOML files."""
