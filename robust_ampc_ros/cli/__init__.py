"""The `robust-ampc` command."""
