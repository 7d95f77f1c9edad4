"""The followers that the neurofeedback settings ask for."""

from pathlib import Path

from rtms.base.errors import RtmsError
from rtms.base.info import RunInfo
from rtms.base.programme import Programme
from rtms.feedback.allocation import gets_sham
from rtms.feedback.baseline import open_baseline
from rtms.feedback.blocks import BlockMarker
from rtms.feedback.sham import open_sham
from rtms.feedback.trainer import Trainer
from rtms.feedback.trigger import Trigger
from rtms.settings import Settings
from rtms.stages.follower import Follower


def followers_for(settings: Settings, info: RunInfo) -> list[Follower]:
    """Open and check all that the settings name; ``info.metrics`` are the columns so far."""
    programme = Programme(settings.blocks)
    followers: list[Follower] = []
    if settings.trigger:
        followers.append(Trigger(settings, info.classes))
    if settings.blocks:
        followers.append(BlockMarker(programme))
    if settings.feedback:
        baseline = open_baseline(settings, info)
        sham = open_sham(settings, programme) if settings.sham else None  # in both arms
        shown = None if _is_allocated_real(settings) else sham
        followers.append(Trainer(settings, baseline, programme, shown))
    return followers


def _is_allocated_real(settings: Settings) -> bool:
    if settings.participant is None:
        return False
    if settings.allocation is None:  # or else a whole study would run in one arm
        raise RtmsError("--participant needs --allocation. Give both, or neither.")
    return not gets_sham(Path(settings.allocation), settings.participant)
