"""The choices that a home can make about nights and alerts, for all or for one resident."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

NightMethod = Literal["rest", "tudor-locke"]


class Policy(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    night_method: NightMethod = Field("rest", description="How rest periods are found")
    use_markers: bool = Field(True, description="Let button presses set bed and get-up times")
    baseline_days: int = Field(5, ge=3, le=21, description="Valid days before the first alert")
    no_movement: bool = Field(True, description="Alert when someone lies still for too long")
    active_at_night: bool = Field(False, description="Alert at once when up for long at night")
    active_at_night_minutes: int = Field(30, ge=10, le=240, description="How long that is")
    not_up: bool = Field(False, description="Alert when still resting after the usual time")
    not_up_minutes: int = Field(90, ge=15, le=360, description="How long after that time")
    off_wrist_minutes: int = Field(120, ge=30, le=1440, description="Off the wrist for this long")
    report_gaps: bool = Field(True, description="Alert on long gaps in the data")
    gap_minutes: int = Field(120, ge=30, le=1440, description="How long such a gap is")
