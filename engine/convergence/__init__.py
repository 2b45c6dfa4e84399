"""Where a run stops: functions of measurements and stop controls, for many settings at once."""
