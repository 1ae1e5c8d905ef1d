"""The Grafana dashboards as code; docs/operations/grafana.md describes them."""
