"""The summary and the plots: functions of one `Fit` record."""
