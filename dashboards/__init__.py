"""What people look at: the ward page, reports and Grafana dashboards."""
