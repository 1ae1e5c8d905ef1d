"""The journal's tables: a module of SQL for each."""
