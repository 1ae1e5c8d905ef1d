# Written by `sleepward grafana files`. JSON is YAML too.
{
  "apiVersion": 1,
  "providers": [
    {
      "name": "sleepward",
      "type": "file",
      "folder": "Sleepward",
      "folderUid": "sleepward",
      "options": {
        "path": "/etc/grafana/provisioning/dashboards/sleepward"
      }
    }
  ]
}
