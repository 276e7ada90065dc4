"""The problem file: schema, loading and checks."""
