"""A step's losses: the tasks', the next item's, and the reconstruction's."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from vista.data.tasks import Tasks
from vista.legacy.batches import tensor, to_rows
from vista.legacy.feed import Step
from vista.legacy.model import Vista
from vista.legacy.next_items import NextItems, RetrieverBatch
from vista.legacy.retriever import SCALE
from vista.models.runtime import Compute
from vista.models.tokens import Tables
from vista.platform.train.losses import Losses

_NEVER = -1e4
"""A logit that is never drawn. With minus infinity, a query with no negatives would give NaN."""


def losses_of(
    model: Vista, step: Step, rows: Tables, tasks: Tasks, compute: Compute, next_item_weight: float
) -> Losses:
    device = compute.device
    batch = step.mine.batch(device, model.config.reconstruction_window)
    with compute.autocast():
        summaries, errors = model.first_stage(batch, rows)
    next_item, logits = errors.new_zeros(0), None
    if step.next_items:
        next_item, logits, extra = _next_item(model, step.next_items, summaries, rows, compute)

    if step.next_items and logits is not None and model.corrects:
        data = step.next_items.source
        objective, weight = _lists(model, step, data, summaries, logits, rows, compute)
        task = objective
    else:
        # The pooled signals also answer for themselves, so that they can be leaned on.
        mixes = (1, 0) if model.poolings else (1,)
        with compute.autocast():
            outputs = model.rank(summaries, batch.recent, batch.candidates, rows, mixes)
        labels, weights = tensor(step.mine.labels, device), tensor(step.mine.weights, device)
        each = tasks.loss(outputs, labels, weights)
        task, objective = each[:, : labels.shape[1]].sum(), each.sum() / len(mixes)
        weight = weights.sum() * labels.shape[1]

    reconstruction = errors.sum() / max(step.windows, 1)
    objective = objective + model.config.reconstruction_weight * step.rows * reconstruction
    if step.next_items:
        objective = objective + next_item_weight * (next_item.sum() + extra)
    count = weight.new_full((), len(next_item))
    return Losses(objective, task, weight, next_item.sum(), count, reconstruction)


def _next_item(
    model: Vista, batch: RetrieverBatch, summaries: Tensor, rows: Tables, compute: Compute
) -> tuple[Tensor, Tensor, Tensor]:
    """Each target's sampled softmax loss, the sampled items' logits, and the normalizer's loss."""
    retriever, device, data = model.retriever, compute.device, batch.source
    assert retriever
    events, queries, items = (
        to_rows(e, device) for e in (batch.events, batch.queries, batch.items)
    )
    statistics, moment = tensor(batch.statistics, device), tensor(batch.moment, device)
    sampled, targets = tensor(batch.sampled, device), tensor(batch.targets, device)
    query = tensor(data.target_query, device)
    with compute.autocast():
        vectors, normalizers = model.query(
            summaries, events, queries, rows, tensor(data.stop, device)
        )
        keys, bias = (
            retriever.items(model.tokens.item(items.columns, rows)),
            retriever.bias(statistics),
        )
    vectors = SCALE * vectors
    # Less its chance of being sampled, an item stands for all those like it that were not.
    offsets = bias.index_select(1, sampled) - tensor(data.log_chance, device)
    offsets = F.embedding(moment, offsets) if len(offsets) > 1 else offsets
    logits = torch.addmm(offsets, vectors, F.embedding(sampled, keys).T)
    logits = logits.masked_fill_(tensor(batch.excluded, device), _NEVER)

    own = (F.embedding(query, vectors) * F.embedding(targets, keys)).sum(1)
    own = own + bias[moment[query], targets]
    total = torch.logaddexp(own, logits.logsumexp(1)[query])
    wanted = total.detach() - np.log(data.pool)
    return (
        total - own,
        logits.detach(),
        F.smooth_l1_loss(normalizers[query], wanted, reduction="sum"),
    )


def _lists(
    model: Vista,
    step: Step,
    data: NextItems,
    summaries: Tensor,
    logits: Tensor,
    rows: Tables,
    compute: Compute,
) -> tuple[Tensor, Tensor]:
    """Noise-contrastive estimation, with the retriever's own candidates as most of the noise.

    Each logit is judged less the log of how often its item is drawn. So wherever the negatives come
    from, the model learns an item's log odds against a random one.
    """
    lists, device = data.lists, compute.device
    assert lists
    cumulative = logits[tensor(lists.query, device)].softmax(1).cumsum(1)
    drawn = torch.searchsorted(cumulative, tensor(lists.draws, device) * cumulative[:, -1:])
    # The step's one wait for the device: the host works out the drawn items' signals.
    # Logits that are not finite put a draw past the end. The trainer then stops with its message.
    batch = data.ranked(drawn.clamp(max=len(data.sampled) - 1).cpu().numpy(), step.ids)
    inputs = to_rows(batch.recent, device), to_rows(batch.candidates, device)
    with compute.autocast():
        own = summaries.index_select(0, tensor(lists.example, device))
        outputs, retrieved = model.rank(own, *inputs, rows, (1, 0)).T
    noise = tensor(batch.retrieved, device) * retrieved.detach().exp() + tensor(batch.other, device)
    labels, weights = tensor(batch.labels, device), tensor(batch.weights, device)
    loss = F.binary_cross_entropy_with_logits(
        outputs - noise.log(), labels, weights, reduction="sum"
    )
    return loss, weights.sum()
