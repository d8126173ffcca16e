"""The ways in which `auto` can fit a target, and the choice among them."""
