"""Pilot smoothers. Each turns a sample into a spectrum, exactly or at low rank."""
