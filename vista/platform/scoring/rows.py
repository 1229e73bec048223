"""Score a reader's table of rows."""

import numpy as np
import pyarrow as pa

from vista.data import own_history
from vista.data.batches import Assembler
from vista.data.columns import Array, concatenate, contiguous, offsets_of, run_starts, take
from vista.data.examples import budgeted, frozen_examples, steps
from vista.data.histories import Histories, Packed
from vista.data.schema import ITEM, TIME, USER, history_column
from vista.platform.scoring.scorer import Scorer
from vista.platform.train.validation import score_batch

_TOKENS = 8192


def score_rows(scorer: Scorer, table: pa.Table) -> tuple[Array, int]:
    """Logits `[rows, tasks]`, and how many rows are not later than their user's summary."""
    table = table.drop_columns(list(set(scorer.inputs.labels) & set(table.column_names)))
    if history_column(ITEM) in table.column_names:
        return _score_own_histories(scorer, table), 0
    users = contiguous(table[USER].cast(pa.large_string())).dictionary_encode("encode")
    names, user = users.dictionary.to_pylist(), users.indices.to_numpy()
    stated = {name: table[name].is_valid().to_numpy() for name in table.column_names}
    columns = scorer.catalog.complete(scorer.catalog.encode(table.drop_columns(USER)), stated)

    # An example is up to a batch of one user's rows.
    order = np.argsort(user, kind="stable")
    starts = np.flatnonzero(run_starts(user[order], np.arange(len(user)) // _TOKENS))
    sizes = np.diff(starts, append=len(user))
    config = scorer.inference.model.config
    logits, early = np.empty((len(user), len(scorer.schema.tasks)), np.float32), 0
    for part in budgeted((sizes + config.summary_tokens + config.recent) / _TOKENS):
        entries = [scorer.summaries.get(names[each]) for each in user[order[starts[part]]]]
        offsets = offsets_of(sizes[part])
        rows = order[starts[part.start] :][: offsets[-1]]
        candidates = take(columns, rows)
        if TIME not in candidates:
            candidates[TIME] = np.repeat([scorer.now(entry) for entry in entries], sizes[part])
        known, last_time = (
            np.array([(e.known, e.last_time) for e in entries]).repeat(sizes[part], 0).T
        )
        early += int((known & (candidates[TIME] <= last_time)).sum())
        logits[rows] = scorer.logits(entries, Packed(candidates, offsets))
    return logits, early


def _score_own_histories(scorer: Scorer, table: pa.Table) -> Array:
    """No snapshot holds a history that comes with the row, so here alone stage 1 runs."""
    for name in scorer.inputs.labels:
        table = table.append_column(name, pa.array(np.zeros(len(table), np.int8)))
    histories = own_history.from_rows(table, scorer.catalog).completed(scorer.catalog)
    profiles = histories.profiles
    if profiles:
        profiles = concatenate([scorer.summaries.get(u).profile for u in table[USER].to_pylist()])
    histories = Histories(histories.users, histories.events, profiles, histories.rows)
    config = scorer.inference.model.config
    examples = frozen_examples(histories, np.arange(len(table)), config)
    assemble = Assembler(histories, scorer.catalog, config.counted, negatives=0)
    plan = steps(examples, np.arange(len(table)), _TOKENS // config.summary_tokens, _TOKENS)
    scored = [score_batch(scorer.inference, assemble(examples.select(step))) for step in plan]
    return np.concatenate([each.logits for each in scored])
