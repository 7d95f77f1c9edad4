"""Plans a run, and builds its steps in their order.

A chunk is laid on the timeline, passes the `sample_steps` and leaves as labelled samples. These
then pass the `metric_steps`, and leave as rows of metrics.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from rtms.core.errors import RtmsError
from rtms.core.metrics import PULSE_RESIDUAL
from rtms.core.settings import Settings
from rtms.core.source import Channel
from rtms.maps.templates import Templates
from rtms.montage.layout import Layout, choose_channels
from rtms.pipeline.chain import Chain
from rtms.pipeline.clean.blinks import BlinkCount
from rtms.pipeline.clean.ica import ica_columns
from rtms.pipeline.clean.mains import MainsMeter, body_channels
from rtms.pipeline.clean.muscle import MuscleTest
from rtms.pipeline.clean.quality import SignalQuality
from rtms.pipeline.clean.resample import Resampler
from rtms.pipeline.clean.scanner.correction import Scanner, corrects_gradients, sensor_columns
from rtms.pipeline.clean.scanner.detection import GradientAlarm
from rtms.pipeline.clean.scanner.pulse_alarm import PulseAlarm
from rtms.pipeline.label.labeller import Labeller
from rtms.pipeline.label.pieces import NoFilter, PieceFilter, PieceJoiner, edge_rows
from rtms.pipeline.measure.meter import ColumnMeans, Meter, RowSchedule
from rtms.pipeline.measure.staging.derivations import Derivations
from rtms.pipeline.plan import Inputs, Plan
from rtms.pipeline.receive.losses import Bridge, LossCount
from rtms.pipeline.receive.scaling import UnitScaler
from rtms.pipeline.receive.triggers import TriggerMarkers, trigger_columns
from rtms.pipeline.respond.alerts import Alerts, NoSignalAlert
from rtms.pipeline.respond.cheating import CheatingTest
from rtms.pipeline.respond.feedback import Feedback
from rtms.pipeline.respond.forecast_trigger import ForecastTrigger
from rtms.pipeline.respond.gate import TriggerGate
from rtms.pipeline.respond.session import BlockMarker, BlockStarter
from rtms.pipeline.respond.triggers import LoopDelay, OnsetTrigger, TriggerScore
from rtms.pipeline.step import EventQueue, Step


def sample_steps(plan: Plan, events: EventQueue) -> Iterator[Step]:
    """Build the steps from the timeline's rows to labelled samples, in their order."""
    yield from _source_steps(plan, events)
    settings, scalp, others = plan.settings, len(plan.layout.names), len(plan.others)
    yield Resampler(plan.rate, scalp, others)
    yield SignalQuality(plan, events)
    if not settings.no_reject:
        yield PulseAlarm(plan, events)
    labeller = Labeller(plan.maps, others, settings, edge_rows(settings, plan.rate, plan.in_pieces))
    if forecasts := settings.trigger_lead is not None:
        yield ForecastTrigger(plan, labeller.delay, events)  # its triggers leave at once
        if settings.trigger_sensor:
            yield LoopDelay(plan)
    if settings.no_filter:
        yield NoFilter(scalp, events)
    elif plan.in_pieces:
        yield PieceFilter(scalp, others, settings)
    yield labeller
    yield RowSchedule(plan)
    if settings.blocks:
        yield BlockMarker(plan, events)
    if settings.trigger:
        yield TriggerScore(plan) if forecasts else OnsetTrigger(plan, events)
    yield LossCount(events)
    if settings.blinks == "correct":
        yield BlinkCount()


def _source_steps(plan: Plan, events: EventQueue) -> Iterator[Step]:
    """Build the first of the `sample_steps`, which work at the source's own rate."""
    settings, rate, layout = plan.settings, plan.rate, plan.layout
    picks, eeg = (*layout.picks, *plan.others), len(layout.picks) + len(ica_columns(plan))
    yield UnitScaler(plan.columns, picks, rate, settings, events)
    if triggers := trigger_columns(plan.channels, settings):
        yield TriggerMarkers(triggers, rate, events)
    if settings.blocks:
        yield BlockStarter(plan)
    if not corrects_gradients(settings, rate):
        yield GradientAlarm(len(layout.names), rate, not settings.no_reject, events)
    if in_scanner := PULSE_RESIDUAL in plan.metrics or settings.tr:
        yield Scanner(plan.channels, eeg, rate, settings, events)
    if MainsMeter.works_at(rate):  # the scanner's artefact stays in the other channels
        body = {} if in_scanner else body_channels(plan.channels, layout)
        yield MainsMeter(layout.names, body, rate, events)
    if not settings.no_bridge:  # after the scanner, since no line can stand in for a gradient
        yield Bridge(len(picks), rate)
    if plan.in_pieces and not settings.no_filter:
        yield PieceJoiner(rate, len(picks))
    # The muscle test would take the edges of pieces for bursts.
    if MuscleTest.works_at(rate) and not (settings.no_reject or plan.in_pieces):
        yield MuscleTest(eeg, rate)


def metric_steps(plan: Plan, events: EventQueue) -> Iterator[Step]:
    """Build the steps from labelled samples to the metric rows, and those that act on them."""
    columns = [metric.name for metric in plan.metrics]
    yield Meter(plan.classes, len(plan.layout.names), plan.settings, columns, plan.unknown)
    own_steps = {metric.name: metric.step for metric in plan.metrics if metric.step}
    for name in dict.fromkeys(own_steps.values()):
        yield resolve_name(name)(plan, events)
    yield ColumnMeans(list(own_steps))
    if plan.inputs.staging_model:  # after wakefulness, which it may weigh
        yield plan.inputs.staging_model.stager(plan, events)
    if plan.settings.feedback:
        feedback = Feedback(plan, events)  # built first, as it refuses a baseline that does not fit
        yield from (CheatingTest(plan, events), feedback)
    if plan.settings.trigger_when:
        yield TriggerGate(plan, events)
    yield Alerts(plan, events)
    yield NoSignalAlert(len(plan.layout.names), events)


def make_plan(
    channels: Sequence[str | Channel],
    rate: float,
    settings: Settings,
    inputs: Inputs,
    layout: Layout | None = None,
    **source: Any,
) -> Plan:
    """Choose the source's scalp channels, and the others that some step needs."""
    described = [c if isinstance(c, Channel) else Channel(str(c), unit="uV") for c in channels]
    layout = layout or choose_channels(described, settings)
    plan = Plan(described, float(rate), settings, inputs, layout, **source)
    others = (*ica_columns(plan), *sensor_columns(described, settings), *Derivations(plan).picks)
    return replace(plan, others=others)


def chain_up_to(last: type[Step], plan: Plan) -> Chain:
    """Return the engine's first steps, up to and with the one of this class."""
    events, steps = EventQueue(), []
    for step in sample_steps(plan, events):
        steps.append(step)
        if isinstance(step, last):
            break
    return Chain(plan, events, steps)


def plan_to_watch(channels: Sequence[Channel], rate: float, settings: Settings) -> Plan:
    """Plan only to look at a source. If its channels have no places, all count as EEG."""
    inputs = Inputs(Templates.load(Settings().templates))
    staged = settings.is_staged  # which allows fewer channels
    plain = Settings(
        unit=settings.unit, band=settings.band, channels=settings.channels, staging=staged,
        no_reject=settings.no_reject, no_bridge=settings.no_bridge,
    )  # fmt: skip
    try:
        layout = choose_channels(channels, settings)
    except RtmsError as error:
        triggers = trigger_columns(channels, settings)
        picks = tuple(column for column in range(len(channels)) if column not in triggers) or (0,)
        names = tuple(channels[c].name.strip() or f"column {c + 1}" for c in picks)
        layout = Layout(names, names, picks, np.full((len(picks), 3), np.nan), notes=(str(error),))
    return Plan(list(channels), float(rate), plain, inputs, layout)
