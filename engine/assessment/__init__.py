"""How far a finished fit can be trusted, and what it says about the features."""
