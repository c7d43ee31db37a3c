"""A soft plant behind a soft PLC, served over OPC UA and Modbus."""
