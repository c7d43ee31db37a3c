"""The margins of a stored `robust` tuning, from the very gains that it runs on."""

import numpy as np

from deadtime.control.model import Complexes, Floats, Transfer
from deadtime.control.robust.gains import Gains
from deadtime.tuning.margins import Feedback, LoopGain
from deadtime.tuning.result import Margins, Tuning
from deadtime.tuning.robust.build import stored_plant
from deadtime.tuning.robust.placement import Placement, Response


def robust_feedback(tuning: Tuning) -> Feedback:
    plant = stored_plant(tuning)
    placement = Placement(plant)
    solved = placement.recover(Gains(**tuning.parameters["gains"]))

    def response(angle: Floats, delay: Complexes) -> tuple[Complexes, Complexes]:
        # A hair to the right of the axis, where the periodic load's pole is.
        s = angle.ravel() / plant.pace * (1j + 1e-12)
        path = Response(placement, s)
        effort = path.effort(solved)[0]
        # The predictor has cancelled the model's integrator from both sides of the ratio.
        common = 1 + 1 / plant.delta(s) if plant.shape.integrating else np.ones(len(s))
        effort, undelayed, common = (
            part.reshape(angle.shape) for part in (effort, path.undelayed, common)
        )
        numerator = common * effort / tuning.parameters["scale"]
        return numerator, common * (1 - effort * undelayed * delay)

    return Feedback(response, plant.transit, tuning.scan)


def robust_margins(tuning: Tuning, plant: Transfer) -> Margins:
    return LoopGain(robust_feedback(tuning), plant).margins()
