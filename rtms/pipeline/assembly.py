"""Which steps a run has, and in which order. `rtms.pipeline.engine` has their diagram."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from rtms.core.metrics import PULSE_RESIDUAL
from rtms.core.schedule import Schedule
from rtms.pipeline.clean.mains import MainsMeter, body_channels
from rtms.pipeline.clean.muscle import MuscleTest
from rtms.pipeline.clean.quality import SignalQuality
from rtms.pipeline.clean.resample import Resampler
from rtms.pipeline.clean.scanner.pulse import PulseFilter, PulseResidual
from rtms.pipeline.clean.scanner.unexpected import GradientAlarm
from rtms.pipeline.clean.watchers import Watchers
from rtms.pipeline.label.labeller import Labeller
from rtms.pipeline.label.pieces import NoFilter, PieceFilter, PieceJoiner, edge_rows
from rtms.pipeline.measure.meter import ColumnMeans, Meter, RowSchedule
from rtms.pipeline.plan import Plan
from rtms.pipeline.receive.losses import Bridge, BridgeMarks, LossCount
from rtms.pipeline.receive.scaling import UnitScaler
from rtms.pipeline.receive.timeline import Timeline
from rtms.pipeline.receive.triggers import trigger_steps
from rtms.pipeline.respond.alerts import Alerts
from rtms.pipeline.respond.feedback import feedback_for
from rtms.pipeline.respond.forecast_trigger import ForecastTrigger, SourceTap
from rtms.pipeline.respond.onsets import OnsetTrigger
from rtms.pipeline.respond.session import BlockMarker, BlockStarter
from rtms.pipeline.respond.trigger_checks import LoopDelay, TriggerScore
from rtms.pipeline.step import Step

if TYPE_CHECKING:
    from rtms.pipeline.clean.scanner.correction import Scanner


class Assembly:
    """The steps of one run. Those that another step or the engine refers to are built first.

    Attributes
    ----------
    sample_steps : list of Step
        From the source's rows to labelled samples.
    metric_steps : list of Step
        From those to the metric rows, and to what acts on them.
    share_state : bool
        Whether the two lists share state, and so cannot run on two threads.
    """

    def __init__(
        self, plan: Plan, gap_part: int, duration: float | None, stamp_rate: float | None
    ) -> None:
        settings, rate, events = plan.settings, plan.rate, plan.events
        names, columns = plan.layout.names, [metric.name for metric in plan.metrics]
        stager = plan.inputs.staging_model.stager(plan) if plan.inputs.staging_model else None
        pulse = PulseFilter(plan) if PULSE_RESIDUAL in plan.metrics else None
        quality = SignalQuality(plan.layout, plan.columns, settings, events, pulse)
        picks = (*plan.layout.picks, *quality.extra_picks)
        scaled = (*picks, *(stager.picks if stager else ()))
        bridge = Bridge(len(scaled), rate, not settings.no_bridge)
        timeline = Timeline(rate, len(plan.columns), gap_part, events, bridge.longest, stamp_rate)
        scanner = _scanner(plan, len(picks), pulse) if pulse or settings.tr else None
        volumes = scanner if settings.step == settings.tr else None
        schedule = RowSchedule(volumes or Schedule(settings.step), duration or plan.programme.end)
        resampler = Resampler(rate, len(picks))
        labeller = Labeller(plan.maps, settings, edge_rows(settings, rate, plan.in_pieces))
        tap, forecast = SourceTap(), None
        if settings.trigger_lead is not None:
            delays_s = resampler.delay_s, labeller.delay_s
            forecast = ForecastTrigger(plan, tap, delays_s, lambda: schedule.last_row)
        alerts = Alerts(settings, plan.classes, events, knows_rem="aasm_stage" in columns)

        others = {} if scanner else body_channels(plan.channels, plan.layout)  # it drops them
        alarm = None if scanner else GradientAlarm(len(names), rate, events)
        mains = MainsMeter(names, others, rate, events) if MainsMeter.works_at(rate) else None
        filters_pieces = plan.in_pieces and not settings.no_filter
        # The muscle test would take the edges of pieces for bursts.
        tests_muscle = MuscleTest.works_at(rate) and not (settings.no_reject or plan.in_pieces)
        marks_onsets = settings.trigger and not forecast
        self.sample_steps = _present(
            # receive
            timeline,
            BlockStarter(plan.programme, schedule, not duration) if settings.blocks else None,
            UnitScaler(plan.columns, scaled, rate, settings, events),
            *trigger_steps(plan.channels, rate, settings, events),
            # clean
            scanner,
            Watchers([each for each in (alarm, mains) if each], with_source=bool(others)),
            bridge,  # after the scanner, since no line can stand in for a gradient
            stager.tap if stager else None,
            PieceJoiner(rate, len(picks)) if filters_pieces else None,
            MuscleTest(len(picks), rate) if tests_muscle else None,
            tap if forecast else None,
            resampler,
            quality,
            # forecast, from the samples before the resampler and the flags after it
            forecast,
            LoopDelay(plan, tap, forecast.fired) if forecast and settings.trigger_sensor else None,
            # label
            NoFilter(len(names), events) if settings.no_filter else None,
            PieceFilter(len(names), settings) if filters_pieces else None,
            labeller,
            # mark
            schedule,
            BridgeMarks(bridge, events),
            OnsetTrigger(settings, plan.classes, events) if marks_onsets else None,
            BlockMarker(plan.programme, events) if settings.blocks else None,
            TriggerScore(plan, forecast.fired) if forecast else None,
        )
        self.metric_steps = _present(
            # measure
            LossCount(events),
            Meter(plan.classes, len(names), settings, columns, epoch_per_row=volumes is not None),
            stager,
            *_registered_steps(plan),
            PulseResidual(pulse.estimates) if pulse else None,
            ColumnMeans([PULSE_RESIDUAL.name]) if pulse else None,
            # respond
            feedback_for(plan) if settings.feedback else None,
            alerts,
        )
        self.timeline, self.schedule, self.alerts = timeline, schedule, alerts
        self.share_state = bool(settings.blocks or pulse)
        self.notes = stager.notes if stager else ()


def _present(*steps: Step | None) -> list[Step]:
    return [step for step in steps if step is not None]


def _scanner(plan: Plan, width: int, pulse: PulseFilter | None) -> "Scanner":
    from rtms.pipeline.clean.scanner.correction import Scanner  # other runs start sooner without it

    sensors = pulse.sensors if pulse else None
    return Scanner(plan.channels, width, plan.rate, plan.settings, plan.events, sensors)


def _registered_steps(plan: Plan) -> list[Step]:
    """Return the steps that the run's metrics name, and one that sums their columns up."""
    named = {metric.name: metric.step for metric in plan.metrics if metric.step}
    steps = [resolve_name(step)(plan) for step in dict.fromkeys(named.values())]
    return [*steps, ColumnMeans(list(named))] if named else []
