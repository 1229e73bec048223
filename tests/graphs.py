"""Many tests load the same small model. Each process traces it once for each shape of request."""

import hashlib
import io
import pickle

import torch


class _Contents(pickle.Pickler):
    """Pickles a tensor as its values alone, without its address."""

    def reducer_override(self, value):
        if not isinstance(value, torch.Tensor):
            return NotImplemented
        values = value.detach().contiguous().view(-1).view(torch.uint8).numpy().tobytes()
        return tuple, ((value.dtype, value.shape, values),)


def remembering(export):
    """`torch.onnx.export`, by all of a module's weights and attributes, and its inputs' shapes."""
    graphs = {}

    def remembered(module, example, out, **options):
        shapes = [(each.dtype, each.shape) for each in example]
        pickler = _Contents(contents := io.BytesIO())
        pickler.fast = True  # Or the bytes would tell which equal strings are one object.
        pickler.dump((module, shapes, options))
        key = hashlib.sha256(contents.getbuffer()).digest()
        if key not in graphs:
            export(module, example, graph := io.BytesIO(), **options)
            graphs[key] = graph.getvalue()
        out.write(graphs[key])

    return remembered


def reusing(open_session):
    """ONNX Runtime's sessions, which keep nothing between runs, by their graphs."""
    sessions = {}

    def reused(graph, *options):
        if graph not in sessions:
            sessions[graph] = open_session(graph, *options)
        return sessions[graph]

    return reused
