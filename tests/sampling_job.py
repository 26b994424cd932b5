"""Monte-Carlo runs that print their answers as JSON: `sampling_job.py [PORT PROCESS]`."""

import json
import signal
import sys

import jax
import numpy as np

if len(sys.argv) > 1:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), [0], coordinator_bind_address=address)

import jaxbilevel as jb
from jaxbilevel._methods.sampling import regions
from jaxbilevel._runtime import processes

regions._TESTS_TO_COMPILE = 0  # the devices label the points, however few
problem, key = jb.instances.dense(2, 3, 4), jax.random.key(3)
costs, index = np.random.default_rng(0).normal(size=(5, 3)), jax.process_index()
labelled, keys = [], regions.Chambers.keys
regions.Chambers.keys = lambda self, points: labelled.append(len(points)) or keys(self, points)


def answer(costs, key=key, settings=None, **options):
    solution = jb.solve(problem, costs, jb.MonteCarlo(**options), key=key, **settings or {})
    visits = solution.details
    arrays = solution.x, visits.points, visits.train_visits, visits.test_visits, visits.values
    return [solution.status, solution.value, visits.as_dict(), *(a.tolist() for a in arrays)]


report = {"devices": jax.local_device_count(), "same": [answer(costs)], "labelled": sum(labelled)}
report["same"] += [
    answer(costs, max_pieces=0, sampling="hit-and-run", n_train=400, n_test=200),
    answer(jb.Sphere(3), n_train=400, n_test=200),
]
if jax.process_count() > 1:
    report["share"] = list(processes.process_share(5))
    sent = {"index": index, "array": np.full((index + 1, 3000), np.uint64(2**63 + index))}
    report["gathered"] = [
        [data["index"], data["array"].shape, int(data["array"][0, 0])]
        for data in processes.gather(sent)
    ]
    endless, calls = {"n_train": 10**12, "n_test": 10**12}, []

    def press_ctrl_c_once(_):
        calls.append(None)
        if index == 1 and len(calls) == 8:
            signal.raise_signal(signal.SIGINT)

    report["stopped"] = [
        answer(costs, settings={"time_limit": 1.0 if index else None}, **endless),
        answer(costs, settings={"progress": press_ctrl_c_once}, **endless),
    ]
    try:
        answer(costs, key=jax.random.key(index))
    except jb.InputError as error:
        report["refusal"] = str(error)
    if index == 0:
        report["alone"] = answer(costs, distributed=False)
    processes.gather(None)
print(json.dumps(report))
