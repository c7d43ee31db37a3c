"""What a scan costs: the daemon against a simple-pid script and bare I/O, on the same servers."""
