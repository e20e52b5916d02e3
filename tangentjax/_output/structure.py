"""The structure of the parameters as JSON, and back."""

import collections
from typing import Any

import jax
import numpy as np

from tangentjax._target.space.layout import Layout, named_leaves


def encode(layout: Layout) -> dict[str, Any]:
    return {
        "tree": _encode_node(layout.unflatten(np.zeros(layout.size))),
        "names": layout.names,
        "periodic": layout.periodic,
    }


def decode(encoded: dict[str, Any]) -> Layout:
    plain = Layout.of(_decode_node(encoded["tree"]))
    return Layout(
        plain.structure, plain.paths, plain.shapes, tuple(encoded["names"]), tuple(encoded["periodic"])
    )


def _encode_node(node: Any) -> dict[str, Any]:
    if node is None:
        return {"kind": "none"}
    if jax.tree_util.all_leaves([node]):
        return {"kind": "array", "shape": node.shape}
    if type(node) in (list, tuple):
        return {"kind": type(node).__name__, "items": [_encode_node(item) for item in node]}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        fields = [[name, _encode_node(item)] for name, item in zip(node._fields, node, strict=True)]
        return {"kind": "namedtuple", "name": type(node).__name__, "items": fields}
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"kind": "dict", "items": [[key, _encode_node(item)] for key, item in node.items()]}
    # Any other class would need its code to be rebuilt, so its leaves are kept by name and in order.
    return {
        "kind": "ordered",
        "items": [[path, _encode_node(leaf)] for path, leaf in named_leaves(node).items()],
    }


def _decode_node(node: dict[str, Any]) -> Any:
    kind = node["kind"]
    if kind == "none":
        return None
    if kind == "array":
        return jax.ShapeDtypeStruct(tuple(node["shape"]), np.float32)
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_decode_node, node["items"]))
    items = {key: _decode_node(item) for key, item in node["items"]}
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], list(items))(**items)
    return {"dict": dict, "ordered": collections.OrderedDict}[kind](items)
