"""The Zarr layout of a vocabulary, its format version and its fingerprint (docs/formats.md)."""
