"""Descriptions of models. They hold no data and do no inference."""
