"""Reads and writes a device's tags in batches, over OPC UA or Modbus."""
