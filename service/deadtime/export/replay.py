"""A model's response to the MV of a stored test, to lay over the PV that was recorded."""

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.control.sampling import sample


def replayed(model: Model, time: Floats, pv: Floats, mv: Floats) -> Floats:
    """The model is taken as it is. Only the level, a drift and the initial state are fitted.

    A load change during the test therefore shows as a gap between this curve and the PV.
    """
    transfer = model.transfer()
    plant = sample(transfer, float(time[1] - time[0]))
    state, response = np.zeros(plant.b.size), np.zeros(mv.size + plant.delay + 1)
    for index, move in enumerate(np.nan_to_num(mv - mv[0])):
        response[index + 1 + plant.delay] = plant.c @ state + plant.d * move
        state += plant.a @ state + plant.b * move
    response = response[: pv.size]
    modes = [np.exp(pole * time + 0j) for pole in np.roots(transfer.den) if pole]
    free = np.column_stack([np.ones(time.size), time / time[-1], *np.real(modes), *np.imag(modes)])
    seen = np.isfinite(pv)
    weights = np.linalg.lstsq(free[seen], (pv - response)[seen], rcond=1e-6)[0]
    return np.asarray(response + free @ weights)
