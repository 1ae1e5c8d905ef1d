"""InfluxDB: the schema, its encoding, and the writer."""
