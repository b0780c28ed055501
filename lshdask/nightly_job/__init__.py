"""The nightly job: ingest what has changed, score it, and publish it if its audit passes."""
