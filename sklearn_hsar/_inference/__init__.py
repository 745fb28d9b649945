"""Standard errors, intervals, impacts and the summary of a fitted model."""
