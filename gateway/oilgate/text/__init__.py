"""The sensors' RS232 text protocol, without I/O. Nothing here is public."""
