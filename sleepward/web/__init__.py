"""HTTP: health, metrics, the JSON API and the ward page."""
