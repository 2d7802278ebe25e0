"""The loop's functions as programs, whose traces the command line keeps on disk.

JAX's own cache saves the compiling, but finds its entries by the traced program. So without these files, every run
would trace the sampler again.
"""

import contextlib
import functools
import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax import export
from jax.sharding import Mesh, make_single_device_sharding
from jax.tree_util import PyTreeDef

from jaxpp.numerics import forms
from jaxpp.numerics.compiler import Use, jitted, options_for
from jaxpp.storage.staging import staged

_folders: list[Path] = []


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Keep traces in a folder. It must be the user's own, since it holds code, and the models must be built in."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


class Program:
    """A function of a model, a mesh and arrays, for arrays in the shapes of the `examples`."""

    def __init__(
        self,
        function: Callable[..., object],
        model: object,
        mesh: Mesh | None,
        examples: tuple,
        use: Use,
        *,
        donated: int | None = None,
    ) -> None:
        # `donated` is the number of an argument, among the examples, whose memory the results may take over.
        self._function, self._statics, self._examples, self._use = function, (model, mesh), examples, use
        self._donated = () if donated is None else (donated,)
        self._folder = _folders[-1] if _folders and mesh is None else None
        self._loading = threading.Lock()
        self.jitted = jitted(function, use, static=(0, 1), donated=tuple(2 + each for each in self._donated))

    def __call__(self, *arguments: object) -> Any:
        if self._folder is None:
            return self.jitted(*self._statics, *arguments)
        with self._loading:  # From Python 3.12, threads that reach a cached property together each compute it.
            call = self._from_disk
        return call(*arguments)

    def result_shapes(self) -> Any:
        """Return the result's pytree, with leaves that have only a shape and a dtype."""
        if self._folder is None:
            return self.jitted.eval_shape(*self._statics, *self._examples)
        exported, tree = self._trace
        return jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in exported.out_avals])

    @functools.cached_property
    def _from_disk(self) -> Callable[..., object]:
        exported, tree = self._trace

        def call(*arguments: object) -> object:
            return jax.tree.unflatten(tree, exported.call(*jax.tree.leaves(arguments)))

        call.__name__ = self._function.__name__  # JAX names the entries of its own cache by this.
        # Its results are tied to the device. Unless its arguments all are too, it would compile again to take them.
        device = make_single_device_sharding(jax.config.jax_default_device)  # type: ignore[attr-defined]
        options = options_for(self._use)
        return jax.jit(call, in_shardings=device, donate_argnums=self._donated, compiler_options=options)

    @functools.cached_property
    def _trace(self) -> tuple[export.Exported, PyTreeDef]:
        """Read the trace and the structure of its result. One that is missing or damaged is made afresh."""
        assert self._folder is not None
        leaves, tree = jax.tree.flatten(self._examples)
        types = [jax.typeof(leaf) for leaf in leaves]
        facts = self._statics, str(tree), types, forms.form_for(), export.default_export_platform(), _versions()
        path = self._folder / f"{self._function.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()}-trace"
        with contextlib.suppress(OSError):
            saved = path.read_bytes()
            if (digest := hashlib.sha256(saved[32:]).digest()) == saved[: len(digest)]:
                return _unpacked(saved[32:])
        packed = self._packed(tree, leaves)
        with contextlib.suppress(OSError), staged(path) as aside:
            aside.write_bytes(hashlib.sha256(packed).digest() + packed)
        return _unpacked(packed)

    def _packed(self, tree: PyTreeDef, leaves: list) -> bytes:
        structures = []

        def on_leaves(*arrays: object) -> list[object]:
            results, structure = jax.tree.flatten(self._function(*self._statics, *jax.tree.unflatten(tree, arrays)))
            structures.append(structure)
            return results

        return pickle.dumps((export.export(jax.jit(on_leaves))(*leaves).serialize(), structures[0]))


def _unpacked(packed: bytes) -> tuple[export.Exported, PyTreeDef]:
    serialized, tree = pickle.loads(packed)
    return export.deserialize(serialized), tree


@functools.cache
def _versions() -> tuple[object, ...]:
    """Identify the code that is traced, so that an upgrade or an edit never meets an old trace."""
    from importlib.metadata import version

    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    own = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if "cache" not in name)
    return own, settings, *map(version, ("jax", "jaxlib", "numpyro", "optax"))
