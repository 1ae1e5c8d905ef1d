# Written by `sleepward grafana files`. JSON is YAML too.
{
  "apiVersion": 1,
  "datasources": [
    {
      "uid": "sleepward-influxdb",
      "name": "Sleepward",
      "type": "influxdb",
      "access": "proxy",
      "url": "${SLEEPWARD_GRAFANA_INFLUX}",
      "jsonData": {
        "version": "InfluxQL",
        "dbName": "${SLEEPWARD_INFLUX_DATABASE}",
        "httpMode": "GET"
      },
      "user": "${SLEEPWARD_GRAFANA_INFLUX_USERNAME}",
      "secureJsonData": {
        "password": "$SLEEPWARD_GRAFANA_INFLUX_PASSWORD"
      }
    }
  ]
}
