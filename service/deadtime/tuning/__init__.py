"""From a model to a controller: tuning rules, the robust design, margins and schedules."""
