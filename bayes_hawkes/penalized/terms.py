"""What a penalty's `term` may return. Users' own penalties import them from here."""

from bayes_hawkes.optimize.proximal import Grouped, Separable, Term

__all__ = ["Grouped", "Separable", "Term"]
