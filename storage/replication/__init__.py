"""The SQL with which a cluster copies, replicates and merges journals."""
