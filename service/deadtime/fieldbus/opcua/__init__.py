"""OPC UA, by polling."""
