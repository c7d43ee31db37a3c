"""A transfer function as a scan sees it: exact for an input held through each scan."""

from dataclasses import dataclass

import numpy as np

from deadtime.control.delay import DelayLine, in_scans
from deadtime.control.model import Complexes, Floats, Transfer

_FASTEST_POLE = 1e10  # per scan


@dataclass(frozen=True)
class Sampled:
    """For a scan with input u:  y = c x + d u,  then  x += a x + b u.

    y is the output at the end of the scan, `delay` scans later; c and d hold the fraction of a
    scan in the dead time. `a` is the change of state, not the transition matrix, whose entries
    would round to 1 when a lag is a million scans long.
    """

    a: Floats
    b: Floats
    c: Floats
    d: float
    delay: int
    num: Floats
    den: Floats
    """y / u without `delay`, in falling powers of z - 1."""

    def at(self, angle: Floats) -> tuple[Complexes, Complexes]:
        """Numerator and denominator of y / u without `delay`, as polynomials in 1 / z.

        `angle` is the frequency in radians per scan.
        """
        step = np.expm1(1j * angle)
        scale = (1 + step) ** (1 - len(self.den))
        return np.polyval(self.num, step) * scale, np.polyval(self.den, step) * scale


def sample(transfer: Transfer, scan: float) -> Sampled:
    """Discretise a proper transfer function of any order."""
    from scipy.linalg import expm, matrix_balance

    den = np.trim_zeros(np.array(transfer.den, dtype=float), "f")
    order = len(den) - 1
    num = np.concatenate([np.zeros(order + 1), transfer.num])[-order - 1 :]
    per_scan = scan ** np.arange(order + 1.0) / den[0]
    num, den = num * per_scan, den * per_scan
    whole, fraction = in_scans(transfer.delay, scan)
    if not order:
        return Sampled(np.zeros((0, 0)), np.zeros(0), np.zeros(0), num[0], whole, num, den)

    poles = np.roots(den)
    if np.abs(poles).max() > _FASTEST_POLE:
        raise FloatingPointError("a lag so far below the scan drowns the others in rounding")
    companion = np.vstack([-den[1:], np.eye(order - 1, order)])
    a, scaling = matrix_balance(companion, permute=False)
    b = np.eye(order)[0] / scaling[0, 0]
    c = (num[1:] - num[0] * den[1:]) @ scaling
    unit = np.eye(order)
    joint = np.block([[a, unit], [np.zeros((order, 2 * order))]])
    held = expm(joint)[:order, order:]
    part = expm(joint * (1 - fraction))[:order]
    change, push = np.asarray(a @ held, dtype=float), held @ b
    read, direct = c @ part[:, :order], float(c @ part[:, order:] @ b + num[0])

    sampled_den = np.array(np.poly(np.expm1(poles)).real, dtype=float)
    sampled_num = direct * sampled_den
    adjugate = unit
    for power in range(1, order + 1):
        sampled_num[power] += read @ adjugate @ push
        adjugate = change @ adjugate + sampled_den[power] * unit
    return Sampled(change, push, read, direct, whole, sampled_num, sampled_den)


class Filter:
    """Runs a transfer function of up to second order, with its dead time, from rest."""

    __slots__ = ("_coefficients", "_line", "_x1", "_x2")

    def __init__(self, transfer: Transfer, scan: float) -> None:
        sampled = sample(transfer, scan)
        order = len(sampled.b)
        table = np.zeros((3, 3))
        table[:order, :order], table[:order, 2] = sampled.a, sampled.b
        table[2, :order], table[2, 2] = sampled.c, sampled.d
        self._coefficients: tuple[float, ...] = tuple(table.ravel().tolist())
        self._line = DelayLine(sampled.delay) if sampled.delay else None
        self._x1 = self._x2 = 0.0

    def step(self, held: float) -> float:
        """The output at the end of a scan through which the input was `held`."""
        a11, a12, b1, a21, a22, b2, c1, c2, d = self._coefficients
        x1, x2 = self._x1, self._x2
        self._x1 = x1 + (a11 * x1 + a12 * x2 + b1 * held)
        self._x2 = x2 + (a21 * x1 + a22 * x2 + b2 * held)
        output = c1 * x1 + c2 * x2 + d * held
        return output if self._line is None else self._line.push(output)
