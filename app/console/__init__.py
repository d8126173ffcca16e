"""The web console and the API's documentation page."""
