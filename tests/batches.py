"""Small runs of many circuits a round, and ways to play them."""

from harness import starter

import metroloop as ml

#: Two rounds that the controller sizes, with few particles so that they are quick.
TWO_ROUNDS = {
    "run__rounds": 2,
    "run__shots": "auto",
    "run__total_shots": 4000,
    "run__circuits": 8,
    "run__particles": 1000,
}
#: Rounds of a stated size with no budget, in which a lost job always comes again.
STATED_ROUNDS = {"run__rounds": 3, "run__shots": 300, "run__circuits": 6, "run__particles": 1000}


def batched(name="ramsey", sizes=TWO_ROUNDS, **changes):
    """A starter with many circuits a round. Ramsey's prior is narrowed to suit so few."""
    narrow = {"prior__low": 60e3, "prior__high": 90e3} if name == "ramsey" else {}
    return starter(name, **sizes | narrow | changes)


def first_batch(problem, device):
    return ml.Controller(problem, capabilities=device.capabilities()).suggest_batch()


def play_batches(controller, device):
    """To the end of the run, with one call of `run_batch` a round. Returns the result."""
    while not controller.finished:
        jobs = controller.suggest_batch()
        for job, outcomes in zip(jobs, device.run_batch(jobs), strict=True):
            controller.ingest(job, outcomes)
    return controller.report()


def history(folder):
    """What each answered job of a stored run asked for and gave."""
    records = ml.load_run(folder).records()
    return [(r.job.id, r.job.round, r.job.shots, r.job.time, r.counts) for r in records]


class OneByOne:
    """An adapter as released, with no `run_batch`. It plays on the problem's own device."""

    def __init__(self, problem):
        self.device, self.calls = ml.open_device(problem), []

    def capabilities(self):
        return self.device.capabilities()

    def run(self, job):
        self.calls.append([job.id])
        return self.device.run(job)

    def close(self):
        pass


class AllAtOnce(OneByOne):
    def run_batch(self, jobs):
        self.calls.append([job.id for job in jobs])
        return self.device.run_batch(jobs)
