"""What a model says about other data: simulation, forecasts and model checks."""
