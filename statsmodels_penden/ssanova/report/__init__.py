"""The summary and the plots, as functions of a FitRecord."""
