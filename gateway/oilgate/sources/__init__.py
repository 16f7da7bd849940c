"""Sources turn a protocol into a `Sensor`. Get one with `oilgate.open_sensor`."""
