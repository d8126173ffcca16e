"""What answers at new points, and its form as named arrays."""
