"""Brief edges from the cross-correlograms of pairs of nodes."""
