"""Shares, quantiles and moments of the response as recorded, free of smoothing bias."""
