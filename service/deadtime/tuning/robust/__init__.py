"""The default structure: a predictor and load estimator, designed for a stated robustness.

`design.py` runs these steps. The result does not depend on units, sign or operating point.

1. `plant.py` samples the model, and adds the loads as states.
2. `two_bandwidths.py` finds a simple disturbance rejection that keeps to `limits.py`.
3. `search.py` optimises its poles, and `placement.py` turns poles into gains.
4. `response_time.py` and `governor.py` design the set-point path, which affects no margin.
5. Steps 2 and 3 are repeated for the cautious tuning, and step 2 for each flow in `flow.py`.

`build.py` makes a controller from the result, and `analysis.py` gives its frequency response.
"""

from deadtime.tuning.robust.analysis import robust_feedback
from deadtime.tuning.robust.build import between_samples, build_robust
from deadtime.tuning.robust.design import cautious, design_robust
from deadtime.tuning.robust.flow import prepare_for_flow

__all__ = [
    "between_samples",
    "build_robust",
    "cautious",
    "design_robust",
    "prepare_for_flow",
    "robust_feedback",
]
