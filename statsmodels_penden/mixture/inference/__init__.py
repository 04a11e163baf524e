"""Standard errors, bands and tests: functions of one `Fit` record."""
