"""From cells to named columns: which rows are names, which are data, and which are neither."""
