"""The terms that a model's predictor adds to its baseline. `Hawkes.terms` builds them from its keywords."""
