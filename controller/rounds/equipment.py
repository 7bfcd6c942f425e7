"""A run's device: as it describes itself, and with the readout that the run has measured."""

from collections.abc import Sequence

from metroloop.backends.adapter import Job
from metroloop.backends.devices.plugin import PluginDevice
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.controller.design import diligence
from metroloop.controller.design.ensemble.apparatus import apparatus_for
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.light.selection import minding_the_light
from metroloop.controller.design.readout import ReadoutCalibration
from metroloop.controller.rounds.ledger import Reply
from metroloop.controller.rounds.light.lessons import expect_wander
from metroloop.controller.rounds.loop import Loop


class Equipment:
    """It gives each of the loop's targets its apparatus."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self.capabilities: Capabilities | None = None
        #: By target.
        self.readouts = [
            ReadoutCalibration(loop.problem.run.calibration_shots) for _ in loop.targets
        ]

    def use(self, capabilities: Capabilities) -> None:
        """Design for this device from now on, with any measured readout errors for its own."""
        loop = self._loop
        layout = loop.layout.on(capabilities)
        parts = zip(loop.targets, self.readouts, layout.devices(capabilities), strict=True)
        # All are made before any is used, since an apparatus may refuse its device.
        apparatuses = [
            apparatus_for(target.problem, readout.applied_to(device))
            for target, readout, device in parts
        ]
        loop.layout = layout
        self.capabilities = capabilities
        for target, apparatus in zip(loop.targets, apparatuses, strict=True):
            target.use(apparatus, diligence.live(target.problem))
            target.designer = minding_the_light(target.problem, apparatus, target.designer)
            expect_wander(target)

    @property
    def has_simulated_clock(self) -> bool:
        """If so, a reading that states no time was measured at the duration spent."""
        device = self._loop.problem.device
        says_so = self.capabilities is not None and self.capabilities.simulated
        return says_so or (isinstance(device, PluginDevice) and device.is_simulated)

    def number_of(self, job: Job) -> int:
        """The number of the job's target."""
        return self._loop.layout.number_of(job.target)

    def order_of(self, job: Job) -> Order:
        """For a job from a journal, or from the lab."""
        number = self.number_of(job)
        return Order(self._loop.targets[number].apparatus.of_job(job), job.shots, number, job.layer)

    # The readout calibration.

    def calibration_orders(self) -> Batch:
        """The next submission of the calibration, which is empty once that is complete."""
        loop = self._loop
        if not loop.problem.run.calibration_shots:
            return ()
        wishes: dict[int, Batch] = {}
        for target, readout in zip(loop.targets, self.readouts, strict=True):
            order = readout.order(target.apparatus)
            if order and not target.is_silent:
                wishes[target.number] = (order._replace(target=target.number),)
        return loop.affordable(loop.layout.scheduled(wishes, [t.spent for t in loop.targets]))

    def calibrate(self, replies: Sequence[Reply]) -> None:
        assert self.capabilities is not None
        read = [reply for reply in replies if reply.reading]
        for reply in read:
            self.readouts[reply.order.target].take(reply.job, reply.reading)
        if read:
            self.use(self.capabilities)

    @property
    def has_calibration_readings(self) -> bool:
        return any(readout.prepared for readout in self.readouts)
