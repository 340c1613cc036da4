"""Many solves at once.

`members` says what differs between them, and `problems` traces them once. `chunks` deals them out
to `devices` and threads, and `rounds` solves a chunk by one `schedule`: each of its `groups` shares
a `mesh` and the memory `weights` on it, over which a `tile` of members is integrated side by side.
The reverse gradient is that pass and its `adjoint`. Whatever a shared mesh does not suit is solved
`alone`.
"""

from fracjax._batch.solve import solve_batch
from fracjax._batch.summary import BatchSummary, summarize_batch

__all__ = ["BatchSummary", "solve_batch", "summarize_batch"]
