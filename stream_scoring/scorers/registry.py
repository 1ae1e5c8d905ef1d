"""Every stage that a SPEC can name. The contract suite tests whatever is listed here."""

from stream_scoring.scorers.cole_kripke import ColeKripke, ColeKripkeActiLife
from stream_scoring.scorers.median_cascade import MedianCascade
from stream_scoring.scorers.oakley import Oakley
from stream_scoring.scorers.sadeh import Sadeh, SadehActiLife
from stream_scoring.scorers.webster_rules import WebsterRules
from stream_scoring.stages import Stage

_STAGES: tuple[type[Stage], ...] = (
    ColeKripke,
    ColeKripkeActiLife,
    Sadeh,
    SadehActiLife,
    Oakley,
    WebsterRules,
    MedianCascade,
)

STAGES = {stage.name: stage for stage in _STAGES}
