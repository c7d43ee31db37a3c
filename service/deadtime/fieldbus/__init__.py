"""Tags, and one interface over OPC UA and Modbus."""
