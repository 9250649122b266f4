"""Rows to Parquet and back. docs/results.md describes the format."""
