"""The feedback path of a stored `robust` tuning, from the very gains that it runs on."""

import numpy as np

from deadtime.control.model import Complexes, Floats
from deadtime.control.robust.gains import Gains
from deadtime.tuning.margins import Feedback
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust.build import stored_plant
from deadtime.tuning.robust.placement import Placement, Response


def robust_feedback(tuning: Tuning) -> Feedback:
    plant = stored_plant(tuning)
    placement = Placement(plant)
    solved = placement.recover(Gains(**tuning.parameters["gains"]))

    def response(angle: Floats, delay: Complexes) -> tuple[Complexes, Complexes]:
        path = Response(placement, angle.ravel() / plant.pace)
        effort = path.effort(solved).reshape(angle.shape)
        # The predictor has cancelled the model's integrator from both sides of the ratio.
        common = 1 + plant.shape.integrating * plant.pace / np.expm1(1j * angle)
        numerator = common * effort / tuning.parameters["scale"]
        return numerator, common * (1 - effort * path.undelayed.reshape(angle.shape) * delay)

    return Feedback(response, plant.transit, tuning.scan)
