"""The methods that find near rows: `exact`, `scan` and `cells`, and what they share."""
