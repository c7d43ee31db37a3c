"""One control loop, as stages in the order of its signal. `core.py` connects them.

Most times here are counted in scans. The "half period" is half the ultimate period of the model in
use, and is the time scale of the monitors, the hand-overs and the learning. `x == x` is a quick
test that x is not NaN.
"""
