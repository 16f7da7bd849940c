"""CANopen: dictionaries, the master and the device side."""
