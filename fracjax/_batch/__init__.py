"""Many solves at once.

`members` says what differs between them; `chunks` deals them out to threads and devices; `rounds`
solves one chunk, on a shared `mesh` with dense `weights` wherever a pass over it is accurate.
"""

from fracjax._batch.solve import solve_batch
from fracjax._batch.summary import BatchSummary, summarize_batch

__all__ = ["BatchSummary", "solve_batch", "summarize_batch"]
