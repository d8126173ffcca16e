"""Other platforms' protocols, as thin adapters over the prediction path."""
