"""Zero-order-hold discretisation: exact for an input that is held through each scan.

The result is in the controllable form of the delta operator, (z - 1) / interval (Middleton and
Goodwin). A transition matrix in z would round to 1 when a lag is a million scans long, and this
form does not. `interval` is one scan in the caller's unit of time. Polynomials here are in rising
powers, and a denominator is monic.

Controllers are built inside a scan, so this module must not need scipy, which is slow to import.
"""

import math
from dataclasses import dataclass

import numpy as np

from deadtime.control.delay import DelayLine, in_scans
from deadtime.control.model import Complexes, Floats, Transfer

# In radians per sample. Beside a faster pole, the others are lost in rounding errors.
_FASTEST_POLE = 1e10
# The exponential's series is summed for a matrix with a norm below 1/8. The first term that is
# left out is then below the rounding of a float.
_EXTRA_HALVINGS = 3
_SERIES_TERMS = 11


def polynomial(roots: Complexes) -> Floats:
    """The monic polynomial for each set of roots along the last axis."""
    count = roots.shape[-1]
    result = np.zeros((*roots.shape[:-1], count + 1), complex)
    result[..., count] = 1
    for index in range(count):
        result[..., :-1] -= roots[..., index, None] * result[..., 1:]
    return result.real


def delta_denominator(poles: Complexes, interval: float) -> Floats:
    """The sampled denominator, for continuous poles in radians per sample."""
    return polynomial(np.asarray(np.expm1(poles) / interval))


def output_weights(
    num: Floats, den: Floats, delta_den: Floats, interval: float, into_scan: float
) -> Floats:
    """The weights of the sampled states, then of the held input, that give the output.

    `num` and `den` are the continuous transfer function's, and equally long. The output is read
    `into_scan` scans after the scan began, which is how a fraction of a scan of dead time enters.
    """
    order = len(den) - 1
    weights = num.copy()
    if not order:
        return weights
    # The continuous controllable form, with the held input as its last state.
    rates = np.eye(order + 1, k=1)
    rates[order - 1, :order] = -den[:-1]
    weights[:order] -= weights[order] * den[:-1]
    weights += weights @ _matrix_expm1(rates, into_scan * interval)

    # The same transfer function in the sampled states, by Horner's rule on the denominator.
    step = _matrix_expm1(rates, interval) / interval
    input_column = state = step[:order, order]
    result = weights.copy()
    for power in range(order - 1, -1, -1):
        result[power] = weights[:order] @ state
        state = step[:order, :order] @ state + delta_den[power] * input_column
    return result


def delta_numerator(weights: Floats, delta_den: Floats) -> Floats:
    """The numerator of the output that these `output_weights` give."""
    return np.asarray(np.append(weights[:-1], 0.0) + weights[-1] * delta_den)


def change_over(change: Floats, scans: int) -> Floats:
    """(I + change) ** scans - I: the change of state over many scans, from that over one."""
    total = np.zeros_like(change)
    while scans:
        if scans & 1:
            total = total + change + total @ change
        change = 2 * change + change @ change
        scans >>= 1
    return total


def _matrix_expm1(rates: Floats, time: float) -> Floats:
    """exp(rates * time) - 1 by scaling and squaring, losing no digits when the time is short."""
    size = float(np.abs(rates).sum(axis=1).max()) * time
    halvings = max(0, math.frexp(size)[1] + _EXTRA_HALVINGS)
    step = rates * (time / 2**halvings)
    result = step / _SERIES_TERMS
    for order in range(_SERIES_TERMS - 1, 0, -1):
        result = (step + step @ result) / order
    for _ in range(halvings):
        result = 2 * result + result @ result
    return np.asarray(result)


@dataclass(frozen=True)
class Sampled:
    """For a scan with input u:  y = c x + d u,  then  x += a x + b u.

    y is the output at the end of the scan, `delay` scans later; c and d hold the fraction of a
    scan in the dead time. `a` is the change of state, not the transition matrix.
    """

    a: Floats
    b: Floats
    c: Floats
    d: float
    delay: int
    num: Floats
    den: Floats
    """y / u without `delay`, in rising powers of z - 1."""

    def at(self, angle: Floats) -> tuple[Complexes, Complexes]:
        """Numerator and denominator of y / u without `delay`, as polynomials in 1 / z.

        `angle` is the frequency in radians per sample.
        """
        step = np.expm1(1j * angle)
        scale = (1 + step) ** (1 - len(self.den))
        return np.polyval(self.num[::-1], step) * scale, np.polyval(self.den[::-1], step) * scale


def sample(transfer: Transfer, scan: float) -> Sampled:
    """Discretise a proper transfer function of any order, for a scan in seconds."""
    den = np.trim_zeros(np.array(transfer.den, dtype=float), "f")
    order = len(den) - 1
    num = np.concatenate([np.zeros(order + 1), transfer.num])[-order - 1 :]
    per_scan = scan ** np.arange(order + 1.0) / den[0]
    num, den = num * per_scan, den * per_scan
    poles = np.roots(den).astype(complex)
    if np.abs(poles).max(initial=0.0) > _FASTEST_POLE:
        raise FloatingPointError("a lag is too short, compared with the scan, to compute with")

    whole, fraction = in_scans(transfer.delay, scan)
    delta_den = delta_denominator(poles, 1.0)
    weights = output_weights(num[::-1], den[::-1], delta_den, 1.0, 1 - fraction)
    # Controllable form: each state integrates the next one, and the last integrates the input minus
    # the states weighted by the denominator's coefficients.
    change = np.eye(order, order + 1, k=1)
    change[-1:, :order] -= delta_den[:-1]
    return Sampled(
        a=change[:, :order],
        b=change[:, order],
        c=weights[:order],
        d=float(weights[order]),
        delay=whole,
        num=delta_numerator(weights, delta_den),
        den=delta_den,
    )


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

    def step(self, value: float) -> float:
        """The output at the end of a scan through which the input was held at `value`."""
        a11, a12, b1, a21, a22, b2, c1, c2, d = self._coefficients
        x1, x2 = self._x1, self._x2
        self._x1 = x1 + (a11 * x1 + a12 * x2 + b1 * value)
        self._x2 = x2 + (a21 * x1 + a22 * x2 + b2 * value)
        output = c1 * x1 + c2 * x2 + d * value
        return output if self._line is None else self._line.push(output)
