"""One control loop: modes, guards, hand-over and status."""
