"""The learned prior: variational empirical Bayes on the default solver's iteration."""
