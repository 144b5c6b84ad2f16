"""The result files, the scores and the report."""
