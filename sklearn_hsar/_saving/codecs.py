"""The means of saying what is saved under which name. None is always saved as None."""

from collections.abc import Callable
from typing import Any, NamedTuple

Tree = dict[str, Any]
SEPARATOR = "/"


class Codec(NamedTuple):
    """From an object to a value or a tree of values, and back."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]

    def save(self, value: Any) -> Any:
        return None if value is None else self.write(value)

    def load(self, saved: Any) -> Any:
        return None if saved is None else self.read(saved)


AS_IT_IS = Codec(lambda value: value, lambda saved: saved)


def record(build: Callable[..., Any], **entries: str | tuple[str, Codec]) -> Codec:
    """Each keyword is a saved name. Its value is the attribute, and a codec if it needs one."""
    fields = {
        name: (entry, AS_IT_IS) if isinstance(entry, str) else entry
        for name, entry in entries.items()
    }

    def write(value: Any) -> Tree:
        return {name: codec.save(getattr(value, own)) for name, (own, codec) in fields.items()}

    def read(saved: Tree) -> Any:
        return build(**{own: codec.load(saved[name]) for name, (own, codec) in fields.items()})

    return Codec(write, read)


def list_of(codec: Codec) -> Codec:
    """Saved as ``count``, and the items under 0, 1 and so on."""

    def write(items: list[Any]) -> Tree:
        return {"count": len(items), **{str(k): codec.save(item) for k, item in enumerate(items)}}

    return Codec(write, lambda saved: [codec.load(saved[str(k)]) for k in range(saved["count"])])


def flattened(tree: Tree) -> Tree:
    """With each value under its whole path."""
    flat: Tree = {}
    for name, value in tree.items():
        if type(value) is dict:
            flat |= {f"{name}{SEPARATOR}{path}": leaf for path, leaf in flattened(value).items()}
        else:
            flat[name] = value
    return flat


def nested(flat: Tree) -> Tree:
    tree: Tree = {}
    for path, value in flat.items():
        *branches, name = path.split(SEPARATOR)
        branch = tree
        for step in branches:
            branch = branch.setdefault(step, {})
        branch[name] = value
    return tree
