"""`approximate`: evaluating a function in batches, through executors and checkpoints.

The docstring of `sampler` describes the states of a run and their transitions. Start there.

| Module | Job |
|---|---|
| `approximate` | The public call: plan, sample and fit, and keep the samples after an error |
| `stages` | The sizes at which a run with ``tol=`` fits |
| `sampler` | The loop that calls f |
| `schedule` | The size of each batch |
| `executors` | The batches that are under way on an executor |
| `points` | The points as f gets them, if it works in float32 |
| `gradients` | Differentiating f |
| `batch`, `results` | One finished call of f, and all of them |
| `batching` | Whether f is batched properly |
| `structure` | Whether a list in f's result holds rows or outputs |
| `checkpoint`, `checkpoint_lines` | The file of finished batches, and the encoding of its lines |
"""
