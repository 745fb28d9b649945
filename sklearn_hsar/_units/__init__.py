"""Which row is which unit: one matcher for every estimator."""
