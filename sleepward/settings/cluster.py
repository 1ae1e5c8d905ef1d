"""A worker's place in a cluster."""

from pydantic import BaseModel


class ClusterSettings(BaseModel):
    pass
