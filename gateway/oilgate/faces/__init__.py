"""Faces turn a `Sensor` into a protocol. `oilgate gateway` runs them."""
