"""Scores a whole recording with the engine's pipelines."""
