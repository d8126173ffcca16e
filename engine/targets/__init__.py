"""A target's family, its link and its scale."""
