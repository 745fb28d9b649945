"""Any table becomes one typed table here, once. Results go back in the form that it came in."""
