"""Live sleep and daily-rhythm monitoring from wearables' activity counts."""
