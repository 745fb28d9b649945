"""The likelihood, its maximisation and the conditional distribution, on plain arrays."""
