"""A model's plots, as SVG or PNG."""
