"""Oil sensors on CANopen, J1939 and RS232, behind one interface."""
