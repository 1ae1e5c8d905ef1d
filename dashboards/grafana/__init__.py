"""The Grafana dashboards as code; docs/grafana.md describes them."""
