"""The feedback path of a stored `robust` tuning, computed from the gains that it runs on."""

import numpy as np

from deadtime.control.model import Complexes, Floats
from deadtime.tuning.margins import Feedback
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust.placement import Placement, Response
from deadtime.tuning.robust.plant import Plant


def robust_feedback(tuning: Tuning) -> Feedback:
    _, table, stored = tuning.as_robust()
    plant = Plant.sample(stored.shape, stored.time_scale, table.reject_ramp, stored.sine_frequency)
    placement = Placement(plant)
    solved = placement.recover(stored.gains)

    def response(angle: Floats, delay: Complexes) -> tuple[Complexes, Complexes]:
        path = Response(placement, angle.ravel() / plant.interval)
        noise_sensitivity = path.noise_sensitivity(solved).reshape(angle.shape)
        # The predictor has cancelled the model's integrator from both sides of the ratio.
        common = 1 + plant.shape.integrating * plant.interval / np.expm1(1j * angle)
        numerator = common * noise_sensitivity / stored.scale
        complementary = noise_sensitivity * path.undelayed.reshape(angle.shape) * delay
        return numerator, common * (1 - complementary)

    return Feedback(response, plant.delay_scans, tuning.scan)
