"""The public functions and estimators: check the input once, run, and wrap the result."""
