"""Checks on a loop in auto. They report what they find, and change nothing.

They sample every few scans, and ignore movements within the noise band (`band`, in PV units). A
false trip opens a healthy loop, so `no_response` needs strong evidence. These faults are therefore
missed, or show only as `saturated`:

- A frozen reading whose last digit still flickers.
- A valve that fails while a load keeps the PV moving.
- A gain that is wrong by a factor of two or three, if the lags dominate and the loop stays calm.
- An oscillation of a few scans a cycle and under a tenth of `pv_range`, which looks like noise.
"""
