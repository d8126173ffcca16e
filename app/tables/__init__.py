"""The one reader of users' files: bytes in, typed table out."""
