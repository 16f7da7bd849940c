"""A module per command or group, each with `register(app)`. They import what is slow inside the command."""
